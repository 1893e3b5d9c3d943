// Where the taps of an interpolation lie along one axis.
#pragma once
#include "../runtime/gather.cuh"
#include "../runtime/math.cuh"

// A position is split into a whole pixel and an offset, because a float cannot hold a hundredth of
// a pixel far from the origin. A single tap lies on the nearest pixel.
template <int TAPS, class Real>
struct TapSpans {
  static constexpr int BEFORE = (TAPS - 1) / 2;  // the taps before the whole pixel
  Offset first[LANES<Real>];
  Real offset[LANES<Real>];  // from 0 to 1; NaN for a displacement that cannot be used

  // Places them at position(lane), a double. If that is huge or NaN, `first` is far from 0.
  template <class Position>
  DEVICE void place_at(Position position) {
    constexpr double ROUNDER = 0x1.8p52;  // leaves a whole number in the low bits of a sum
    ROLLED for (int lane = 0; lane < LANES<Real>; ++lane) {
      const double exact = position(lane), pixel = floor(TAPS == 1 ? exact + 0.5 : exact);
      first[lane] = bits_of(pixel + ROUNDER) - bits_of(ROUNDER + BEFORE);
      offset[lane] = TAPS == 1 ? 0 : exact - pixel;
    }
  }

  // Places them at pixel + step * lane + shifts[lane]. This is exact without any doubles.
  DEVICE void displace(Offset pixel, int step, const Real* shifts, Real longest) {
    ROLLED for (int lane = 0; lane < LANES<Real>; ++lane) {
      const bool is_usable = fabs(shifts[lane]) <= longest;
      const Real shift = is_usable ? shifts[lane] : 0, whole = floor(shift), rest = shift - whole;
      const int rounding = TAPS == 1 && rest >= Real(0.5);
      first[lane] = pixel - BEFORE + (int(whole) + rounding + step * lane);
      offset[lane] = !is_usable ? Real(MISSING) : TAPS == 1 ? 0 : rest;
    }
  }

  DEVICE TapSpans moved(int pixels) const {
    TapSpans other = *this;
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
      other.first[lane] += pixels;
    return other;
  }
};

// Returns the bitwise OR of bits(top, left, lane), over the first tap of every lane. So it is
// negative if any of them is, and 0 if all are. In vectors, that costs far less than comparisons.
template <int TAPS, class Real, class Bits>
DEVICE Offset any_lane(const TapSpans<TAPS, Real>& rows, const TapSpans<TAPS, Real>& columns,
                       Bits bits) {
  Offset any = 0;
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
    any |= bits(rows.first[lane], columns.first[lane], lane);
  return any;
}
