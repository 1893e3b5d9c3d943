// Rounds Lanes to whole numbers, as `nearest` does a single value.
#pragma once
#include "../runtime/tile.cuh"

// Values beyond a quarter of the type's whole numbers may come out one off.
template <class Real>
DEVICE Lanes<Real> rounded(Lanes<Real> value) {
  constexpr Real LARGE = sizeof(Real) == 4 ? 0x1.8p23 : 0x1.8p52;
  return (value + LARGE) - LARGE;
}
