// The bins of a spectrum, as FFTW and cuFFT store them: each row is contiguous.
#pragma once
#include "../runtime/math.cuh"
#include "../runtime/region.cuh"

#ifndef __CUDACC__
#include <math.h>
#endif

template <class Real>
class alignas(2 * sizeof(Real)) Bin {
 public:
  Real real, imag;

  // The parts are scaled first, since the square of a sum over a whole image may overflow.
  DEVICE Real amplitude() const {
    const Real a = fabs(real), b = fabs(imag), unit = greater(a, b);
    if (unit == 0) return 0;
    const Real ratio = lesser(a, b) / unit;
    return unit * Real(sqrt(1 + ratio * ratio));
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
