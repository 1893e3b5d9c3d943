// The tile layer on a CPU (see tile.cuh). The parts that are compiled only once are in cpu/.
#pragma once
#include <cstring>

#define DEVICE inline __attribute__((always_inline))
#define OUTLINED __attribute__((noinline))  // gives a hot loop all the registers
#define INLINE __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#define UNROLL_IF_KNOWN ROLLED
#define MISSING __builtin_nanf("")
#define EXPORT extern "C" __attribute__((visibility("default")))

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#include <immintrin.h>
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

constexpr bool SPECIALISED = false;

template <class Real>
struct Vector {
  typedef Real Type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class Real>
using Lanes = typename Vector<Real>::Type;
template <class Real>
constexpr int LANES = VECTOR_BYTES / sizeof(Real);

// The shape of a Run (see slide.cuh). Eight sums keep two FMA pipes full; along y they lie two
// abreast, so that a run reads and writes whole cache lines.
constexpr int RUN_VECTORS = 8;
constexpr int RUN_HEIGHT = 4;
constexpr int RUN_BREADTH = 2;
constexpr int TAPS_ALONG_X = 2;
constexpr int TAPS_ALONG_Y = 4;

template <class Real>
DEVICE Lanes<Real> load(const Real* from) {
  Lanes<Real> value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

// Loads a value that has several uses. x86 compilers would otherwise load it again for each.
template <class Real>
DEVICE Lanes<Real> load_once(const Real* from) {
  Lanes<Real> value = load(from);
#ifdef __x86_64__
  asm("" : "+v"(value));
#endif
  return value;
}

// With AVX2, a load that is not aligned costs twice as much, and a shuffle is cheaper. So along x,
// this many neighbouring taps share two loads: load_shifted<n>(from) is load(from + n).
#if VECTOR_BYTES == 32
template <class Real>
constexpr int NEIGHBOURS = 16 / sizeof(Real);
template <int SHIFT, class Real>
DEVICE Lanes<Real> load_shifted(const Real* from) {
  const __m256i low = __m256i(load(from)), high = __m256i(load(from + NEIGHBOURS<Real>));
  return Lanes<Real>(_mm256_alignr_epi8(high, low, SHIFT * sizeof(Real)));
}
#else
template <class Real>
constexpr int NEIGHBOURS = 1;
template <int SHIFT, class Real>
Lanes<Real> load_shifted(const Real* from);
#endif

template <class Real>
DEVICE void store(Real* to, Lanes<Real> value) {
  typedef Real Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real))));
  *(Unaligned*)to = value;  // unlike memcpy, this cannot alias the loops' counters and pointers
}

template <class T>
DEVICE const T& afresh(const T& arguments) {  // see gpu.cuh
  return arguments;
}

DEVICE unsigned bits_of(float value) { return __builtin_bit_cast(unsigned, value); }
DEVICE unsigned long long bits_of(double value) {
  return __builtin_bit_cast(unsigned long long, value);
}

#if defined(__x86_64__) && !defined(__SSE4_1__)
// SSE2 cannot round, but adding a large number does. Only results below 2^16 are converted from
// float.
DEVICE float nearest(float value) { return (value + 0x1.8p23f) - 0x1.8p23f; }
#else
DEVICE float nearest(float value) { return __builtin_rintf(value); }
#endif
DEVICE double nearest(double value) { return __builtin_rint(value); }

DEVICE long long remainder_of(long long value, long long period) { return value % period; }

#include "geometry.cuh"
#include "pixels.cuh"

// Rows of an image that will be needed soon. The stages ask for a few cache lines at each run, so
// that memory works while they compute.
struct Prefetcher {
  const char* row = nullptr;
  Offset stride = 0;
  int rows = 0, row_bytes = 0, done = 0;

  DEVICE void advance() {
    constexpr int LINE = 64, LINES = VECTOR_BYTES / 16;
    if (rows == 0) return;
    UNROLL for (int i = 0; i < LINES; ++i)
      __builtin_prefetch(row + done + i * LINE);
    done += LINES * LINE;
    if (done >= row_bytes) done = 0, row += stride, --rows;
  }
};

struct Stretch {
  Offset start, end;
};

struct Tile : Extent {
  int worker;  // which of the launch's threads this is
  char* scratch;
  Prefetcher next_input = {}, output = {};
  Extent core = {};  // in a chain, the chain's tile

  // The part of an image of this height or width that lies within reach of the chain's tile.
  DEVICE Stretch rows_within(int reach, Offset height) const {
    return {core.y - min_of<Offset>(reach, core.y), min_of(core.y + core.rows + reach, height)};
  }
  DEVICE Stretch columns_within(int reach, Offset width) const {
    return {core.x - min_of<Offset>(reach, core.x), min_of(core.x + core.columns + reach, width)};
  }

  // A plane of short integers takes the place of one of floats, row for row.
  template <class Real>
  DEVICE Plane<Real> plane(Slot slot) const {
    constexpr int PACKING = sizeof(Real) < sizeof(float) ? sizeof(float) / sizeof(Real) : 1;
    return {(Real*)(scratch + slot.offset), slot.stride * PACKING};
  }
};

using Byte = unsigned char;
using Word = unsigned short;

// Like with_type, for the types of image that a plane can hold. A plane of integers holds its own
// type, or bytes.
template <class Real, class Body>
DEVICE auto with_type_for(Type type, Body body) {
  if constexpr (IS_REAL<Real>)
    return with_type(type, body);
  else
    return type == Type::Uint8 ? body(Byte()) : body(Real());
}

template <class Real>
DEVICE Real weight(const Weights& weights, int index) {
  return ((const Real*)weights.far)[index];
}

// Rows of scratch are padded to whole Lanes, so there is no scalar tail.
template <class Real, class Body>
DEVICE void stage(int height, int width, Body body) {
  for (int y = 0; y < height; ++y)
    for (int x = 0; x < width; x += LANES<Real>) body(y, x);
}

template <class Real, class Body>
DEVICE void stage_ahead(Tile& tile, int height, int width, Body body) {
  Prefetcher input = tile.next_input, output = tile.output;
  for (int y = 0; y < height; ++y) {
    input.advance(), output.advance();
    for (int x = 0; x < width; x += LANES<Real>) body(y, x);
  }
  tile.next_input = input, tile.output = output;
}

template <class Body>
DEVICE void stage_pixels(int height, int width, Body body) {
  for (int y = 0; y < height; ++y)
    for (int x = 0; x < width; ++x) body(y, x);
}

template <Axis AXIS, class Real, class Body>
DEVICE void stage_runs(Tile& tile, int height, int width, Body body) {
  constexpr int ROWS = AXIS == Axis::Y ? RUN_HEIGHT : 1;
  constexpr int COLUMNS = AXIS == Axis::Y ? RUN_BREADTH * LANES<Real> : RUN_WIDTH<Real>;
  Prefetcher input = tile.next_input, output = tile.output;
  for (int y = 0; y < height; y += ROWS)
    for (int x = 0; x < width; x += COLUMNS) input.advance(), output.advance(), body(y, x);
  tile.next_input = input, tile.output = output;
}

template <class Real>
DEVICE Real take_corner(Plane<Real> plane) {
  return *plane.data;
}

DEVICE void tally(const Tile& tile, const Counts& counts, int bin) {
  ++counts.data[tile.worker * counts.bins + bin];
}

DEVICE void raise_flag(int* flag) { __atomic_store_n(flag, 1, __ATOMIC_RELAXED); }

template <class Real>
bool fetch(Tile& tile, const Source& source, Window window, Plane<Real> into,
           Reading<Real> reading = {});
template <class Real>
Plane<Real> canvas(Tile& tile, const Target& target, Slot slot);
template <class Real>
void emit(const Tile& tile, Plane<Real> result, const Target& target);

// Runs a function on every tile of the grid. Returns false if it has paused before the last one
// (see cpu/threads.cpp), or if there was no memory for scratch.
using TileFunction = void (*)(unsigned index, int worker, char* scratch, const void* arguments);
bool run_tiles(const Grid& grid, TileFunction function, const void* arguments, int threads);

// A chain calls a kernel's tile function, which is exported for that.
using LinkFunction = void (*)(Tile& tile, const void* arguments);

#define KERNEL(function, Arguments, Real)                                                  \
  EXPORT int function##_##Real##_argument_bytes() { return sizeof(Arguments); }            \
  EXPORT OUTLINED void function##_##Real##_tile(Tile& tile, const void* arguments) {       \
    function<Real>(tile, *(const Arguments*)arguments);                                    \
  }                                                                                        \
  EXPORT bool function##_##Real(const Arguments* arguments, int threads) {                 \
    TileFunction run = [](unsigned index, int worker, char* scratch, const void* erased) { \
      Tile tile{{}, worker, scratch};                                                      \
      locate_tile<Real>(((const Arguments*)erased)->grid, index, tile);                    \
      function##_##Real##_tile(tile, erased);                                              \
    };                                                                                     \
    return run_tiles(arguments->grid, run, arguments, threads);                            \
  }
