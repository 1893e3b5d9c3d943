// Statistics within one tile. Each lane keeps its own, and `combined` then joins them.
#pragma once
#include "gather.cuh"
#include "math.cuh"

// `combined` needs scratch for a value of each of a GPU's warps.
constexpr int MAX_WARPS = 32;

#ifdef __CUDACC__

// Calls body(values) for this thread's share of a list in memory.
template <class Real, class Body>
DEVICE void each_listed(const Real* list, int count, Body body) {
  ROLLED for (int i = threadIdx.x; i < count; i += THREADS)
    body(list[i]);
}

// Joins the values of all lanes by `combine`, in a fixed order. Every thread gets the result.
template <class T, class V, class Combine>
DEVICE T combined(const Tile& tile, Slot slot, V lanes, Combine combine) {
  T own = lanes;
  UNROLL for (int distance = 16; distance; distance /= 2)
    own = combine(own, __shfl_xor_sync(~0u, own, distance));
  T* warps = tile.plane<T>(slot).data;
  if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = own;
  __syncthreads();
  T all = warps[0];
  UNROLL for (int warp = 1; warp < THREADS / 32; ++warp)
    all = combine(all, warps[warp]);
  __syncthreads();
  return all;
}

#else

// Lanes beyond the list's end are missing.
template <class Real, class Body>
DEVICE void each_listed(const Real* list, int count, Body body) {
  int i = 0;
#pragma GCC unroll 4
  for (; i + LANES<Real> <= count; i += LANES<Real>) body(load_once(list + i));
  if (i < count)
    body(
        gather<Real>([=](int lane) INLINE { return i + lane < count ? list[i + lane] : MISSING; }));
}

template <class T, class V, class Combine>
DEVICE T combined(const Tile&, Slot, V lanes, Combine combine) {
  T all = lanes[0];
  UNROLL for (unsigned lane = 1; lane < sizeof lanes / sizeof lanes[0]; ++lane)
    all = combine(all, T(lanes[lane]));
  return all;
}

#endif

template <class T, class V>
DEVICE T summed(const Tile& tile, Slot slot, V lanes) {
  return combined<T>(tile, slot, lanes, [](T a, T b) INLINE { return a + b; });
}

template <class T, class V>
DEVICE T least_of(const Tile& tile, Slot slot, V lanes) {
  return combined<T>(tile, slot, lanes, [](T a, T b) INLINE { return lesser(a, b); });
}

template <class T, class V>
DEVICE T greatest_of(const Tile& tile, Slot slot, V lanes) {
  return combined<T>(tile, slot, lanes, [](T a, T b) INLINE { return greater(a, b); });
}
