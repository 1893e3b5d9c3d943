// The tile layer on a GPU (see tile.cuh). NVRTC has no standard headers, so this needs none.
#pragma once

#define DEVICE __device__ __forceinline__
#define OUTLINED DEVICE
#define INLINE
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define MISSING __int_as_float(0x7fc00000)

#pragma nv_diag_suppress 177  // no kernel uses every constant of the layer

constexpr int THREADS = 256;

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

struct Tile {
  const int &batch, &z;
  const Offset &y, &x;
  int height, width;
  const int &rows, &columns;

  template <class Real>
  DEVICE Plane<Real> plane(Slot slot) const {
    return {(Real*)((char*)shared_memory + EXTENT_BYTES + slot.offset), slot.stride};
  }
};

template <class Real>
DEVICE Tile this_tile(const Grid& grid) {
  Extent& shared = *(Extent*)shared_memory;
  if (threadIdx.x == 0) locate_tile<Real>(grid, blockIdx.x, shared);
  __syncthreads();
  return {shared.batch,  shared.z,     shared.y,    shared.x,
          shared.height, shared.width, shared.rows, shared.columns};
}

template <class Real>
DEVICE Real weight(const Weights& weights, int index) {
  if (weights.far) return __ldg((const Real*)weights.far + index);
  if constexpr (sizeof(Real) == 4)
    return weights.near_float[index];
  else
    return weights.near_double[index];
}

// Hides a value from the optimiser. It would otherwise work out every stage's addresses ahead of
// the loops around the stages, and run out of registers to keep them in.
template <class T>
DEVICE T opaque(T value) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+r"(value));
#endif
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

template <class Real, class Body>
DEVICE void stage(int height, int width, Body body) {
  ROLLED for (Cursor at(opaque(width)); at.y < height; at.advance())
    body(at.y, at.x);
  __syncthreads();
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
    stage<Real>(height / RUN_HEIGHT, width, [&](int run, int x) { body(run * RUN_HEIGHT, x); });
  } else {
    // A warp takes four runs in each of eight rows: with an odd stride, no two share a bank.
    stage<Real>((height + 7) / 8, width / RUN_VECTORS * 8, [&](int band, int lane) {
      int y = band * 8 + lane % 8;
      if (y < height) body(y, lane / 8 * RUN_VECTORS);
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

// Whether imagery usually comes in this type, which Real holds exactly. Only such types have a fast
// way in.
template <class Real>
DEVICE bool is_common(Type type) {
  if constexpr (sizeof(Real) == 8) return type == Type::Float64;
  return type == Type::Float32 || type == Type::Uint8 || type == Type::Uint16 ||
         type == Type::Int16;
}

// Fetches a window that needs no border rule. Loads go out in batches, to hide the memory's
// latency. The branch on the type is inside the loop: all threads take it alike, and the code stays
// small.
template <class Real>
DEVICE bool fetch_inside(const Source& source, const char* corner, Window window, Plane<Real> into,
                         Reading<Real> reading) {
  constexpr int BATCH = 4;
  const bool is_real = sizeof(Real) == 8 || source.type == Type::Float32;
  Nodata<Real> nodata(source);
  if (!is_real && source.has_nodata) nodata.low = nodata.high = int(source.nodata_low.whole);
  const Offset down = source.pixels.stride[2], across = source.pixels.stride[3];
  bool has_missing = false;
  ROLLED for (Cursor at(opaque(window.width)); at.y < window.height;) {
    const char* from[BATCH];
    int place[BATCH];
    UNROLL for (int i = 0; i < BATCH; ++i, at.advance()) {
      place[i] = at.y < window.height ? at.y * into.stride + at.x : -1;
      from[i] = corner + at.y * down + at.x * across;
    }
    Real values[BATCH];
    auto load_as = [&](auto zero) {
      using T = decltype(zero);
      UNROLL for (int i = 0; i < BATCH; ++i)
        values[i] = place[i] < 0 ? zero : __ldg((const T*)from[i]);
    };
    const Type type = Type(opaque(int(source.type)));
    if (sizeof(Real) == 8 || type == Type::Float32)
      load_as(Real(0));
    else if (type == Type::Uint16)
      load_as((unsigned short)0);
    else if (type == Type::Uint8)
      load_as((unsigned char)0);
    else
      load_as(short(0));
    UNROLL for (int i = 0; i < BATCH; ++i) {
      if (place[i] < 0) continue;
      const bool is_missing = nodata.matches(values[i]);
      has_missing |= is_missing;
      into.data[place[i]] = reading(values[i], is_missing);
    }
  }
  return has_missing;
}

template <class Real>
DEVICE bool fetch(Tile& tile, const Source& image, Window window, Plane<Real> into,
                  Reading<Real> reading = {}) {
  const Source& source = afresh(image);
  const int batch = tile.batch, z = tile.z + window.z;
  const Offset top = tile.y + window.y, left = tile.x + window.x;
  const bool inside = !source.nodata_mask.data && z >= 0 && z < source.depth && top >= 0 &&
                      left >= 0 && top + window.height <= source.height &&
                      left + window.width <= source.width;
  const char* corner = address(source.pixels, batch, z, top, left);
  bool has_missing = false;
  if (inside && is_common<Real>(source.type)) {
    has_missing = fetch_inside(source, corner, window, into, reading);
  } else {
    ROLLED for (Cursor at(opaque(window.width)); at.y < window.height; at.advance()) {
      Real value = read_pixel<Real>(afresh(image), batch, z, top + at.y, left + at.x);
      has_missing |= value != value;
      into.set(at.y, at.x, reading(value, value != value));
    }
  }
  return __syncthreads_or(has_missing);
}

template <class Real>
DEVICE Plane<Real> canvas(const Tile& tile, const Target&, Slot slot) {
  return tile.plane<Real>(slot);
}

template <class Real>
DEVICE void emit(const Tile& tile, Plane<Real> result, const Target& target) {
  char* corner = address(target.pixels, tile.batch, tile.z, tile.y, tile.x);
  const Offset down = target.pixels.stride[2], across = target.pixels.stride[3];
  if (target.verbatim) {
    stage<Real>(tile.rows, tile.columns,
                [&](int y, int x) { *(Real*)(corner + y * down + x * across) = result(y, x); });
    return;
  }
  const Limits<Real> limits(target);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) {
    const Real value = result(y, x), within = limits(value);
    char* to = corner + y * down + x * across;
    with_type(Type(opaque(int(target.type))), [&](auto zero) {
      using T = decltype(zero);
      *(T*)to = value == value ? converted<T>(within) : value_of<T>(target.fill);
    });
    if (value != value && target.nodata_mask.data)
      *address(target.nodata_mask, tile.batch, tile.z, tile.y + y, tile.x + x) = 1;
  });
}

// How many blocks fit into a multiprocessor's registers. Doubles get 128 a thread.
template <class Arguments, class Real>
constexpr int BLOCKS = 65536 / THREADS / (sizeof(Real) <= 4 ? REGISTERS<Arguments> : 128);

#define KERNEL(function, Arguments, Real)                                          \
  extern "C" __global__ void __launch_bounds__(THREADS, (BLOCKS<Arguments, Real>)) \
      function##_##Real(const __grid_constant__ Arguments arguments) {             \
    Tile tile = this_tile<Real>(arguments.grid);                                   \
    function<Real>(tile, arguments);                                               \
  }
