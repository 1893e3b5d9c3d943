// Where in the source each pixel of a result is read.
#pragma once
#include "../runtime/region.cuh"
#include "tap_spans.cuh"

constexpr int POWERS = 6;  // of y or of x, from the 0th

// Along each axis, a position is a polynomial in y and x, or else the pixel's own plus a shift.
struct PixelMap {
  Source shifts[2];  // dy and dx, where there are any
  Slot shift_planes[2];
  bool has_plain_shifts;  // see Sampling
  Offset origin[2];       // is added to the shifts
  double longest_shift;   // a longer one gives a missing result
  int degree;
  double coefficients[72];  // by axis, by the power of x, and by the power of y
};

DEVICE bool is_displaced(const PixelMap& map, int axis) { return map.shifts[axis].pixels.data; }

// Returns what multiplies x to this power in row y.
DEVICE double coefficient_in_row(const PixelMap& map, int axis, int power, double y) {
  const int first = (axis * POWERS + power) * POWERS, last = map.degree - power;
  double sum = map.coefficients[first + last];
  UNROLL_IF_KNOWN for (int k = last - 1; k >= 0; --k)
    sum = sum * y + map.coefficients[first + k];
  return sum;
}

// Evaluates the polynomial at COUNT pixels of a row, from x on.
template <int COUNT>
DEVICE void evaluate(const PixelMap& map, int axis, double y, double x, double* positions) {
  const double highest = coefficient_in_row(map, axis, map.degree, y);
  UNROLL for (int i = 0; i < COUNT; ++i)
    positions[i] = highest;
  UNROLL_IF_KNOWN for (int power = map.degree - 1; power >= 0; --power) {
    const double coefficient = coefficient_in_row(map, axis, power, y);
    ROLLED for (int i = 0; i < COUNT; ++i)
      positions[i] = positions[i] * (x + i) + coefficient;
  }
}

// A CPU reads plain shifts from their image, if the tile has no halo and no vector leaves that.
template <class Real>
DEVICE bool reads_shifts_in_place(const Tile& tile, const PixelMap& map, int halo) {
  return LANES<Real> > 1 && map.has_plain_shifts && !halo && tile.columns % LANES<Real> == 0;
}

// Returns the shifts along an axis, from the tile's corner on.
template <class Real>
DEVICE Plane<Real> shifts_of(const Tile& tile, const PixelMap& map, int axis, int halo) {
  const Array& image = map.shifts[axis].pixels;
  if (!reads_shifts_in_place<Real>(tile, map, halo))
    return tile.plane<Real>(map.shift_planes[axis]).from(halo, halo);
  return {(Real*)address(image, tile.batch, tile.z, tile.y, tile.x),
          int(image.stride[2] / Offset(sizeof(Real)))};
}

// Brings the tile's shifts into their planes, with a halo around them.
template <class Real>
DEVICE void fetch_shifts(Tile& tile, const PixelMap& map, int halo) {
  if (reads_shifts_in_place<Real>(tile, map, halo)) return;
  const Region region = region_of(tile);
  const Window window{0, -halo, -halo, region.rows + 2 * halo,
                      round_up(region.columns, LANES<Real>) + 2 * halo};
  for_each_known<2>(2, [&](int axis) INLINE {
    if (is_displaced(map, axis))
      fetch(tile, map.shifts[axis], window, tile.plane<Real>(map.shift_planes[axis]));
  });
}

// Places the taps along both axes, for the lanes at (y, x) of a tile.
template <int TAPS, class Real>
DEVICE void place_taps(const Tile& tile, const PixelMap& map, int halo, int y, int x,
                       TapSpans<TAPS, Real>* spans) {
  UNROLL for (int axis = 0; axis < 2; ++axis) {
    if (is_displaced(map, axis)) {
      const Real* shifts = shifts_of<Real>(tile, map, axis, halo).at(y, x);
      const Offset pixel = map.origin[axis] + (axis ? tile.x + x : tile.y + y);
      spans[axis].displace(pixel, axis, shifts, Real(map.longest_shift));
    } else {
      double positions[LANES<Real>];
      evaluate<LANES<Real>>(map, axis, double(tile.y + y), double(tile.x + x), positions);
      spans[axis].place_at([&](int lane) INLINE { return positions[lane]; });
    }
  }
}
