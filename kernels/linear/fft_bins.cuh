// The bins of a spectrum, as FFTW and cuFFT store them: each row is contiguous.
#pragma once
#include "../runtime/math.cuh"

#ifndef __CUDACC__
#include <math.h>
#endif

template <class Real>
constexpr Real LARGEST = Real(sizeof(Real) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023);

// Returns the nearest finite value, for one Real or for Lanes of it. NaN passes.
template <class Real, class V>
DEVICE V saturated(V value) {
  return lesser(LARGEST<Real> - V{}, greater(-LARGEST<Real> - V{}, value));
}

template <class Real>
class alignas(2 * sizeof(Real)) Bin {
 public:
  Real real, imag;

  // The parts are scaled first, since the square of a sum over a whole image may overflow.
  DEVICE Real amplitude() const {
    const Real unit = greater(greater(real, -real), greater(imag, -imag));
    if (unit == 0) return 0;
    const Real a = real / unit, b = imag / unit;
    return unit * Real(sqrt(a * a + b * b));
  }
};

// A tile's part of an array whose rows are contiguous.
template <class T>
class TileRows {
  char* corner;
  Offset pitch;

 public:
  DEVICE TileRows(const Tile& tile, const Array& array)
      : corner(address(array, tile.batch, tile.z, tile.y, tile.x)), pitch(array.stride[2]) {}

  DEVICE T& operator()(int y, int x) const { return ((T*)(corner + y * pitch))[x]; }
};
