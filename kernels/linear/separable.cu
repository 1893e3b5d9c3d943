// Correlation with a mask that is one list of taps along y times another along x.
#include "../runtime/bands.cuh"
#include "direct_sums.cuh"
#include "normalised.cuh"
#include "refit.cuh"

struct Separable {
  Grid grid;
  Linear linear;
  int taps_y, taps_x;
  bool zero_sum_y, zero_sum_x;
  int strip_height;                 // the source passes through scratch this many rows at a time
  Index band_height, row_capacity;  // see runtime/bands.cuh
  Slot strip, rows;
  Slot support_rows;    // a CPU sums two terms side by side
  bool reads_in_place;  // instead, the sums along y come first, straight from the image,
  Slot table, columns;  // and take these planes
  PlaneFit fit;         // only `fitted_separable` uses these two
  BankMask mask;
  Weights weights;  // along y, then along x
};

// The taps of one term, and the pixels that they reach from a tile.
class TermTaps {
 public:
  Taps along_y, along_x;
  bool centres_y, centres_x;
  Window window;

  DEVICE TermTaps(const Tile& tile, const Separable& args, Term term)
      : along_y{args.weights, first_weight(args.linear, term), args.taps_y},
        along_x{args.weights, along_y.first + args.taps_y, args.taps_x},
        centres_y(term == Term::Values && args.zero_sum_y),
        centres_x(term == Term::Values && args.zero_sum_x),
        window{0, -(args.taps_y / 2), -(args.taps_x / 2), tile.height + args.taps_y - 1,
               tile.width + args.taps_x - 1} {}
};

// Makes the sums of one term of a tile, band after band.
template <class Real>
class BandSums {
  Tile& tile;
  const Separable& args;
  const TermTaps taps;
  Rolling<Real> rows;
  int summed;  // the rows of the window that have been summed along x

 public:
  Reader<Real> reader;

  // The first band will begin at the tile's row `top`.
  DEVICE BandSums(Tile& tile, const Separable& args, Term term, Reading<Real> reading, Slot slot,
                  int top = 0)
      : tile(tile),
        args(args),
        taps(tile, args, term),
        rows(tile.plane<Real>(slot), args.row_capacity),
        summed(top),
        reader(tile, args.linear.source, taps.window, reading) {}

  DEVICE void sum_band(int top, int height, Plane<Real> result) {
    const int end = top + height + args.taps_y - 1;
    rows.make_room(top, summed, end, tile.width);
    for (;; summed = top) {
      for (int count; summed < end; summed += count) {
        count = min_of(end - summed, args.strip_height);
        reader.read(summed, count, tile.plane<Real>(args.strip),
                    [&](Plane<Real> pixels, int x) INLINE {
                      correlate<Axis::X>(tile, pixels, rows.from(summed, x), count, taps.along_x,
                                         taps.centres_x);
                    });
      }
      correlate<Axis::Y>(tile, rows.from(top, 0), result, height, taps.along_y, taps.centres_y);
      if (!reader.has_overlooked(result, height, args.taps_y)) return;
    }
  }
};

// Puts one term of the tile into `result`, and returns whether it met a missing pixel.
template <class Real>
DEVICE bool correlate_tile(Tile& tile, const Separable& args, Term term, Reading<Real> reading,
                           Plane<Real> result) {
  if constexpr (SPECIALISED) {
    if (args.reads_in_place) {
      const TermTaps taps(tile, args, term);
      const Plane<Real> columns = tile.plane<Real>(args.columns);
      const bool has_missing = slide_down_image(tile, args.linear.source, taps.window, reading,
                                                taps.along_y, taps.centres_y, args.table, columns);
      correlate<Axis::X>(tile, columns, result, tile.height, taps.along_x, taps.centres_x);
      return has_missing;
    }
  }
  BandSums<Real> sums(tile, args, term, reading, args.rows);
  each_band(tile, args.band_height, [&](int top, Tile& band) INLINE {
    sums.sum_band(top, band.height, result.from(top, 0));
  });
  return sums.reader.has_missing;
}

// Blends and emits each band while it is in the nearest cache, until one meets a missing pixel.
// Returns the rows that are done.
template <class Real>
DEVICE int emit_in_bands(Tile& tile, const Separable& args) {
  const Linear& linear = args.linear;
  canvas<Real>(tile, linear.target, linear.sum);  // starts to prefetch it
  BandSums<Real> sums(tile, args, linear.term, reading_for<Real>(linear.term), args.rows);
  int done = 0;
  each_band(tile, args.band_height, [&](int top, Tile& band) INLINE {
    if (sums.reader.has_missing) return;
    const Plane<Real> result = canvas<Real>(band, linear.target, args.strip);
    sums.sum_band(top, band.height, result);
    if (!sums.reader.has_missing) blend_and_emit(band, linear, result), done += band.height;
  });
  return done;
}

// Does what `filter_linear` does for a mask that averages, in the bands from the row `first` on.
template <class Real>
OUTLINED void average_in_bands(Tile& tile, const Separable& args, int first) {
  const Linear& linear = args.linear;
  const Plane<Real> work = tile.plane<Real>(linear.work), centres = tile.plane<Real>(args.strip);
  Tile corner = tile;
  corner.height = corner.rows = RUN_HEIGHT, corner.width = RUN_WIDTH<Real>;
  correlate_tile(corner, args, Term::Ones, reading_for<Real>(Term::Ones), work);
  const Real full_support = take_corner(work);

  auto sums_of = [&](Term term, Slot rows) INLINE {
    return BandSums<Real>(tile, args, term, reading_for<Real>(term), rows, first);
  };
  auto values = sums_of(Term::Values, args.rows);
  auto support = sums_of(Term::Support, args.support_rows);
  each_band(tile, args.band_height, [&](int top, Tile& band) INLINE {
    if (top < first) return;
    const Plane<Real> sum = tile.plane<Real>(linear.sum);
    const Plane<Real> result = canvas<Real>(band, linear.target, linear.sum);
    values.sum_band(top, band.height, sum), support.sum_band(top, band.height, work);
    fetch(band, linear.source, {0, 0, 0, band.height, tile.width}, centres);
    stage<Real>(band.height, tile.width, [=](int y, int x) INLINE {
      result.set(y, x, sum(y, x) * (full_support / work(y, x)) + 0 * centres(y, x));
    });
    blend_and_emit(band, linear, result);
  });
}

template <class Real>
DEVICE void separable(Tile& tile, const Separable& args) {
  if constexpr (HAS_BANDS) {
    if (!args.linear.is_partial) {
      const int done = emit_in_bands<Real>(tile, args);
      if (done == tile.height) return;
      if (args.linear.averages) return average_in_bands<Real>(tile, args, done);
    }
  }
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    return correlate_tile(tile, args, term, reading_for<Real>(term), result);
  });
}

// Recomputes the results that a missing pixel has turned into NaN, some columns at a time.
template <class Real>
OUTLINED void refit_tile(Tile& tile, const Separable& args, Plane<Real> result) {
  const Refit<2, Real> fit{tile, args.fit, args.weights, args.mask};
  const Plane<Real> strip = tile.plane<Real>(args.strip);
  const Plane<Real> centres = tile.plane<Real>(args.linear.work);
  const RowStrips<Real> rows(tile.plane<Real>(args.rows));
  const int above = fit.reach(fit.Y), beside = fit.reach(fit.X);
  fit.locate(args.linear.source);
  ROLLED for (int left = 0; left < tile.width; left += rows.width) {
    const int width = min_of(rows.width, tile.width - left), height = tile.height + 2 * above;
    bool has_missing = false;
    ROLLED for (int top = 0; top < height; top += args.strip_height) {
      const int count = min_of(height - top, args.strip_height);
      const Window window{0, top - above, left - beside, count, width + 2 * beside};
      has_missing |= fetch(tile, args.linear.source, window, strip);
      if (!has_missing && count == height) break;
      stage<Real>(count, width, [&](int y, int x) INLINE {
        rows.set(top + y, x, fit.sum_row(strip.at(y, x + beside), left + x));
      });
    }
    if (!has_missing) continue;
    fetch(tile, args.linear.source, {0, 0, left, tile.height, width}, centres);
    auto row_at = [&](int, int y, int x) INLINE { return rows(y + above, x); };
    fit.join_rows(row_at, centres, result.from(0, left), width);
  }
}

// The same correlation, with the rule of plane_fit.cuh for missing pixels.
template <class Real>
DEVICE void fitted_separable(Tile& tile, const Separable& args) {
  const Plane<Real> sum = canvas<Real>(tile, args.linear.target, args.linear.sum);
  if (correlate_tile<Real>(tile, args, Term::Values, {}, sum)) refit_tile(tile, args, sum);
  blend_and_emit(tile, args.linear, sum);
}

template <>
constexpr bool CHAINS<Separable> = true;

KERNEL(separable, Separable, float)
KERNEL(separable, Separable, double)
KERNEL(fitted_separable, Separable, float)
KERNEL(fitted_separable, Separable, double)
