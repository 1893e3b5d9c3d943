// Merges runs of pixels into the count, the mean and the variation (the sum of squared deviations)
// of each window. Sums are taken about a value of the window itself, so neither an offset nor
// anything outside the window costs precision.
#include "../runtime/prefetch.cuh"
#include "coefficient.cuh"

struct WindowMoments {
  Grid grid;
  Array run_count, run_mean, run_variation;  // with means alone, the runs are pixels or NaN
  Target count, mean, variation;             // the mean is NaN if the count is 0
  double whole_run;                          // the count of a valid run, if counts are absent
  Index runs;                                // how many make a window: no fewer than a tile's rows
  const int* places;  // the (y, x) of each run; if absent, they lie one below the other
  Slot counts, means, variations;
};

template <class Real>
class Moments {
  using V = Lanes<Real>;
  V origin = splat<Real>(MISSING), sum = {}, squares = {};

 public:
  V count = {};

  DEVICE void add(V run_count, V run_mean, V run_variation) {
    origin = origin == origin ? origin : run_mean;
    const V step = run_mean == run_mean ? run_mean - origin : V{};
    count += run_count, sum += run_count * step;
    squares += run_count * step * step + run_variation;
  }
  DEVICE V shift() const { return sum / greater(count, splat<Real>(1)); }
  DEVICE V mean() const { return origin + shift(); }
  DEVICE V variation() const { return squares - sum * shift(); }
};

template <class Real>
DEVICE void window_moments(Tile& tile, const WindowMoments& args) {
  using V = Lanes<Real>;
  const WindowSums<Real> run_counts(tile, args.run_count), run_means(tile, args.run_mean);
  const WindowSums<Real> run_variations(tile, args.run_variation);
  const Plane<Real> counts = tile.plane<Real>(args.counts), means = tile.plane<Real>(args.means);
  const Plane<Real> variations = tile.plane<Real>(args.variations);
  const int runs = args.runs, rows = tile.rows, *places = args.places;
  const Real whole_run = args.whole_run;

  auto add_run = [=](Moments<Real>& window, int y, int x) INLINE {
    const V mean = run_means(y, x), count = mean == mean ? splat(whole_run) : V{};
    window.add(run_counts.or_else(y, x, count), mean, run_variations.or_else(y, x, V{}));
  };
  auto add_in_passing = [=, width = args.grid.tile_width](Moments<Real>& window, int y,
                                                          int x) INLINE {
    add_run(window, y, x);
    prefetch((const char*)run_means.at(y, x + width));  // for the next tile
    if (run_variations.is_present) prefetch((const char*)run_variations.at(y, x + width));
  };
  auto save = [=](const Moments<Real>& window, int y, int x) INLINE {
    const V mean = window.mean(), variation = window.variation();
    counts.set(y, x, window.count), means.set(y, x, mean), variations.set(y, x, variation);
  };
  if (places) {
    stage<Real>(rows, tile.columns, [=](int y, int x) INLINE {
      Moments<Real> window;
      ROLLED for (int i = 0; i < runs; ++i)
        add_run(window, y + places[2 * i], x + places[2 * i + 1]);
      save(window, y, x);
    });
  } else {
    // A line below the first window cuts all the others in two. Their upper parts grow upwards from
    // it and their lower parts downwards, so nothing is ever subtracted (van Herk 1992).
    stage<Real>(1, tile.columns, [=](int, int x) INLINE {
      Moments<Real> upper, lower;
      ROLLED for (int y = runs - 1; y >= 0; --y) {
        add_in_passing(upper, y, x);
        if (y < rows) save(upper, y, x);
      }
      ROLLED for (int y = 1; y < rows; ++y) {
        add_in_passing(lower, runs + y - 1, x);
        Moments<Real> window = lower;
        window.add(counts(y, x), means(y, x), variations(y, x));
        save(window, y, x);
      }
    });
  }
  if (args.count.pixels.data) emit(tile, counts, args.count);
  emit(tile, means, args.mean);
  emit(tile, variations, args.variation);
}

KERNEL(window_moments, WindowMoments, double)
