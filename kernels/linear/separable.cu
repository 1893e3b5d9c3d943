// Correlation with a mask that is one list of taps along y times another along x.
#include "../runtime/slide.cuh"
#include "normalised.cuh"

struct Separable {
  Grid grid;
  Linear linear;
  int taps_y, taps_x;
  bool zero_sum_y, zero_sum_x;
  int strip_height;  // the source passes through scratch this many rows at a time
  Slot strip, rows;
  Weights weights;  // along y, then along x
};

template <Axis AXIS, class Real>
DEVICE void correlate(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps,
                      bool zero_sum) {
  if (zero_sum)
    slide<AXIS, true>(tile, from, to, height, taps);
  else
    slide<AXIS, false>(tile, from, to, height, taps);
}

template <class Real>
DEVICE void separable(Tile& tile, const Separable& args) {
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    const Plane<Real> strip = tile.plane<Real>(args.strip), rows = tile.plane<Real>(args.rows);
    const int first = first_weight(args.linear, term);
    const Taps along_y{args.weights, first, args.taps_y};
    const Taps along_x{args.weights, first + args.taps_y, args.taps_x};
    const int height = tile.height + args.taps_y - 1, width = tile.width + args.taps_x - 1;
    const bool values = term == Term::Values;

    bool has_missing = false;
    for (int y = 0; y < height; y += args.strip_height) {
      const int count = min_of(height - y, args.strip_height);
      const Window window{0, y - args.taps_y / 2, -(args.taps_x / 2), count, width};
      has_missing |= fetch(tile, args.linear.source, window, strip, reading_for<Real>(term));
      correlate<Axis::X>(tile, strip, rows.from(y, 0), count, along_x, values && args.zero_sum_x);
    }
    correlate<Axis::Y>(tile, rows, result, tile.height, along_y, values && args.zero_sum_y);
    return has_missing;
  });
}

KERNEL(separable, Separable, float)
KERNEL(separable, Separable, double)
