// The tile layer on a GPU (see tile.cuh). NVRTC has no standard headers, so this needs none.
#pragma once

#define DEVICE __device__ __forceinline__
#define OUTLINED DEVICE
#define INLINE __attribute__((always_inline))
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define MISSING __int_as_float(0x7fc00000)

#pragma nv_diag_suppress 177  // no kernel uses every constant of the layer

// Python defines PARAMETERS and BLOCK_THREADS for a specialised instance.
#ifdef PARAMETERS
constexpr bool SPECIALISED = true;
constexpr int THREADS = BLOCK_THREADS;
#define UNROLL_IF_KNOWN UNROLL
#include "gpu/passed.cuh"
#else
constexpr bool SPECIALISED = false;
constexpr int THREADS = 256;
#define UNROLL_IF_KNOWN ROLLED
#endif

template <class Real>
using Lanes = Real;
template <class Real>
constexpr int LANES = 1;

// The shape of a Run (see slide.cuh).
constexpr int RUN_VECTORS = 8;
constexpr int RUN_HEIGHT = 8;
constexpr int RUN_BREADTH = 1;
constexpr int TAPS_ALONG_X = 8;
constexpr int TAPS_ALONG_Y = 8;

template <class Real>
DEVICE Real load(const Real* from) {
  return *from;
}
template <class Real>
DEVICE Real load_once(const Real* from) {
  return *from;
}
template <class Real>
constexpr int NEIGHBOURS = 1;
template <int SHIFT, class Real>
DEVICE Real load_shifted(const Real* from) {
  return from[SHIFT];
}
template <class Real>
DEVICE void store(Real* to, Real value) {
  *to = value;
}

DEVICE unsigned bits_of(float value) { return __float_as_uint(value); }
DEVICE unsigned long long bits_of(double value) { return __double_as_longlong(value); }

DEVICE float nearest(float value) { return rintf(value); }
DEVICE double nearest(double value) { return rint(value); }

// Only a window that is longer than its image gets here, so the period is short. A 64-bit division
// would be a subroutine call that costs every caller registers.
DEVICE long long remainder_of(long long value, long long period) {
  return int(value) % int(period);
}

#include "geometry.cuh"
#include "pixels.cuh"

extern __shared__ double shared_memory[];

// Shared memory begins with the tile's Extent, which would otherwise hold eight registers all
// along.
constexpr int EXTENT_BYTES = 40;
static_assert(sizeof(Extent) == EXTENT_BYTES);

// Where the tile of a link lies within that of its chain (see chain.cuh).
struct InChain {
  int top, left;
  int last_top, last_left;  // those of the link's last tile, which are known
  int rows, columns;        // of the chain's tile
  bool splits_quads;        // the link's tile may begin at any x
};

struct Tile {
  const int &batch, &z;
  const Offset &y, &x;
  int height, width;
  const int &rows, &columns;
  int most_rows, most_columns;  // those of a tile that no edge cuts short
  InChain in_chain = {};

  template <class Real>
  DEVICE Plane<Real> plane(Slot slot) const {
    return {(Real*)((char*)shared_memory + EXTENT_BYTES + slot.offset), slot.stride};
  }
};

// A specialised instance computes whole tiles even at the image's edge, so that their shape is
// known.
template <class Real>
DEVICE Tile this_tile(const Grid& grid) {
  Extent& shared = *(Extent*)shared_memory;
  if (threadIdx.x == 0) locate_tile<Real>(grid, blockIdx.x, shared);
  __syncthreads();
  const int height = SPECIALISED ? round_up(grid.tile_height, RUN_HEIGHT) : shared.height;
  const int width = SPECIALISED ? round_up(grid.tile_width, RUN_WIDTH<Real>) : shared.width;
  return {shared.batch, shared.z,    shared.y,       shared.x,         height,
          width,        shared.rows, shared.columns, grid.tile_height, grid.tile_width};
}

template <class Real>
DEVICE Real weight(const Weights& weights, int index) {
  if (weights.far) return __ldg((const Real*)weights.far + index);
#ifdef PARAMETERS
  return weights.near.element<Real>(index);
#else
  return ((const Real*)weights.near)[index];
#endif
}

// Hides a value from the optimiser. It would otherwise work out every stage's addresses ahead of
// the loops around the stages, and run out of registers to keep them in. In a specialised instance
// they are constants.
template <class T>
DEVICE T opaque(T value) {
  if constexpr (!SPECIALISED) asm volatile("" : "+r"(value));
  return value;
}

// Hides a kernel's arguments likewise, which are cheap to read again.
template <class T>
DEVICE const T& afresh(const T& arguments) {
  return (&arguments)[opaque(0)];
}

// This thread's share of a region in row-major order, which keeps every lane busy at any width.
struct Cursor {
  int y, x, rows, columns, width;

  DEVICE explicit Cursor(unsigned width, unsigned thread = opaque(threadIdx.x))
      : y(thread / width),
        x(thread % width),
        rows(THREADS / width),
        columns(THREADS % width),
        width(width) {}

  DEVICE void advance() {
    y += rows, x += columns;
    if (x >= width) x -= width, ++y;
  }
};

// Divides small numbers. For `/`, the compiler would narrow them to 16 bits, which costs more.
DEVICE unsigned quotient(unsigned dividend, unsigned divisor) {
  if (divisor & (divisor - 1)) return __umulhi(dividend, ~0u / divisor + 1);
  return dividend >> (__ffs(divisor) - 1);
}

// Calls body(y, x) for this thread's share of a region.
template <class Body>
DEVICE void each_place(int height, int width, Body body) {
  if constexpr (SPECIALISED) {
    const unsigned count = height * width;
    unsigned item = threadIdx.x;
    __builtin_assume(item < THREADS);
    if (item >= count) return;
    ROLLED do {
      const int y = quotient(item, width);
      body(y, int(item) - y * width);
    } while (count > THREADS && (item += THREADS) < count);
  } else {
    ROLLED for (Cursor at(opaque(width)); at.y < height; at.advance())
      body(at.y, at.x);
  }
}

template <class Body>
DEVICE void share_out(int height, int width, Body body) {
  each_place(height, width, body);
  __syncthreads();
}

// A specialised thread takes several rows at a time. The compiler unrolls them if the body is
// short, and they then share the work on their addresses.
template <class Real, class Body>
DEVICE void stage(int height, int width, Body body) {
  constexpr int ROWS = 4;
  if constexpr (SPECIALISED) {
    const int rows = height * width >= ROWS * THREADS ? ROWS : 1;
    share_out((height + rows - 1) / unsigned(rows), width, [&](int band, int x) INLINE {
      for (int i = 0; i < rows; ++i)
        if (height % unsigned(rows) == 0 || band * rows + i < height) body(band * rows + i, x);
    });
  } else {
    share_out(height, width, body);
  }
}

template <class Real, class Body>
DEVICE void stage_ahead(Tile&, int height, int width, Body body) {
  stage<Real>(height, width, body);
}

template <class Body>
DEVICE void stage_pixels(int height, int width, Body body) {
  stage<float>(height, width, body);
}

template <Axis AXIS, class Real, class Body>
DEVICE void stage_runs(Tile&, int height, int width, Body body) {
  if constexpr (AXIS == Axis::Y) {
    share_out(height / RUN_HEIGHT, width,
              [&](int run, int x) INLINE { body(run * RUN_HEIGHT, x); });
  } else {
    // A warp takes four runs in each of eight rows: with an odd stride, no two share a bank.
    share_out((height + 7) / 8, width / RUN_VECTORS * 8, [&](int band, int lane) INLINE {
      int y = band * 8 + lane % 8;
      if ((SPECIALISED && height % 8 == 0) || y < height) body(y, lane / 8 * RUN_VECTORS);
    });
  }
}

// Returns the first value of a plane, which is then free to be overwritten.
template <class Real>
DEVICE Real take_corner(Plane<Real> plane) {
  Real value = *plane.data;
  __syncthreads();
  return value;
}

// Additions to one counter queue up, so one lane adds for all of its warp that have the same.
DEVICE void tally(const Tile&, const Counts& counts, int bin) {
  unsigned long long* counter = (unsigned long long*)counts.data + bin;
  const unsigned alike = __match_any_sync(__activemask(), (unsigned long long)counter);
  if (threadIdx.x % 32 == __ffs(alike) - 1) atomicAdd(counter, (unsigned long long)__popc(alike));
}

// Many tiles may raise the same flag. They all store the same value.
DEVICE void raise_flag(int* flag) {
  if (threadIdx.x == 0) *flag = 1;
}

#include "gpu/emit.cuh"
#include "gpu/fetch.cuh"

// How many blocks a multiprocessor is to hold, which limits their registers. Doubles get 128 a
// thread.
template <class Arguments, class Real>
constexpr int BLOCKS = 65536 / THREADS / (sizeof(Real) <= 4 ? REGISTERS<Arguments> : 128);

#define KERNEL(function, Arguments, Real)                                          \
  extern "C" __global__ void __launch_bounds__(THREADS, (BLOCKS<Arguments, Real>)) \
      function##_##Real(const __grid_constant__ Arguments arguments) {             \
    Tile tile = this_tile<Real>(arguments.grid);                                   \
    function<Real>(tile, arguments);                                               \
  }

// The entry point of a specialised instance, whose arguments are the constant KNOWN. It reads its
// parameters through passed.cuh. If shared memory allows few blocks, each gets more registers.
#define SPECIALISED_KERNEL(function, Arguments, Real, BYTES, MOST_BLOCKS)                       \
  extern "C" __global__ void __launch_bounds__(                                                 \
      THREADS, (BLOCKS<Arguments, Real> < MOST_BLOCKS ? BLOCKS<Arguments, Real> : MOST_BLOCKS)) \
      function##_##Real(const __grid_constant__ Parameters<BYTES>) {                            \
    Tile tile = this_tile<Real>(KNOWN.grid);                                                    \
    function<Real>(tile, KNOWN);                                                                \
  }
