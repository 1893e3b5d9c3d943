// Lanes whose values come from anywhere, for kernels that choose their own addresses.
#pragma once
#include "tile.cuh"

#ifdef __CUDACC__

template <class Real, class Value>
DEVICE Real gather(Value value_of_lane) {
  return value_of_lane(0);
}

template <class Real>
DEVICE bool are_finite(Real values) {
  return values - values == 0;
}

#else
#include <math.h>  // floor and fabs, which CUDA has built in

template <class Real, class Value>
DEVICE Lanes<Real> gather(Value value_of_lane) {
  Lanes<Real> values = {};
  UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
    values[lane] = value_of_lane(lane);
  return values;
}

template <class Real>
DEVICE bool are_finite(Lanes<Real> values) {
  const auto is_odd = values - values != 0;
  unsigned long long words[VECTOR_BYTES / 8], any = 0;
  std::memcpy(words, &is_odd, sizeof words);
  for (unsigned long long word : words) any |= word;
  return !any;
}

#endif
