// Correlation along one axis, tap by tap.
#pragma once
#include "../runtime/slide_short.cuh"

template <Axis AXIS, class Real>
DEVICE void correlate(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps,
                      bool zero_sum) {
  if (zero_sum)
    slide<AXIS, true>(tile, from, to, height, taps);
  else if (!slide_short<AXIS>(tile, from, to, height, taps))
    slide<AXIS, false>(tile, from, to, height, taps);
}
