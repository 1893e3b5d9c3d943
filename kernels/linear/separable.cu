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
  int strip_height;   // the source passes through scratch this many rows at a time
  Index band_height;  // and the result is made so many at a time
  Slot strip, rows;
  bool reads_in_place;  // instead, the sums along y come first, straight from the image,
  Slot table, columns;  // and take these planes
  PlaneFit fit;         // only `fitted_separable` uses these two
  BankMask mask;
  Weights weights;  // along y, then along x
};

// Puts one term of the tile into `result`, and returns whether it met a missing pixel.
template <class Real>
DEVICE bool correlate_tile(Tile& tile, const Separable& args, Term term, Reading<Real> reading,
                           Plane<Real> result) {
  const Plane<Real> strip = tile.plane<Real>(args.strip), rows = tile.plane<Real>(args.rows);
  const int first = first_weight(args.linear, term);
  const Taps along_y{args.weights, first, args.taps_y};
  const Taps along_x{args.weights, first + args.taps_y, args.taps_x};
  const Window window{0, -(args.taps_y / 2), -(args.taps_x / 2), tile.height + args.taps_y - 1,
                      tile.width + args.taps_x - 1};
  const bool centres_y = term == Term::Values && args.zero_sum_y;
  const bool centres_x = term == Term::Values && args.zero_sum_x;

  if constexpr (SPECIALISED) {
    if (args.reads_in_place) {
      const Plane<Real> columns = tile.plane<Real>(args.columns);
      const bool has_missing = slide_down_image(tile, args.linear.source, window, reading, along_y,
                                                centres_y, args.table, columns);
      correlate<Axis::X>(tile, columns, result, tile.height, along_x, centres_x);
      return has_missing;
    }
  }
  Reader<Real> reader(tile, args.linear.source, window, reading);
  int summed = 0;  // the rows of the window that have been summed along x
  each_band(tile, args.band_height, [&](int top, int height) INLINE {
    for (const int end = top + height + args.taps_y - 1;; summed = top) {
      for (int count; summed < end; summed += count) {
        count = min_of(end - summed, args.strip_height);
        reader.read(summed, count, strip, [&](Plane<Real> pixels, int x) INLINE {
          correlate<Axis::X>(tile, pixels, rows.from(summed, x), count, along_x, centres_x);
        });
      }
      correlate<Axis::Y>(tile, rows.from(top, 0), result.from(top, 0), height, along_y, centres_y);
      if (!reader.has_overlooked(result.from(top, 0), height, args.taps_y)) break;
    }
  });
  return reader.has_missing;
}

template <class Real>
DEVICE void separable(Tile& tile, const Separable& args) {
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
