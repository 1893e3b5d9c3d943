// Merges runs of pixels into the count, the mean and the variation (the sum of
// squared deviations) of each window. Sums are taken about a value of the window itself, so
// neither an offset nor anything outside the window costs precision.
#include "../runtime/math.cuh"

// The rows of all arrays are contiguous, and have a vector to spare.
struct WindowMoments {
  Grid grid;
  Array run_count, run_mean, run_variation;  // with means alone, the runs are pixels or NaN
  Array count, mean, variation;              // the mean is NaN if the count is 0
  Index runs;                                // how many make a window
  const int* places;  // if present, the (y, x) of each pixel in a window that has holes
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
  auto plane = [&](const Array& array) INLINE {
    return Plane<Real>{(Real*)address(array, tile.batch, tile.z, tile.y, tile.x),
                       int(array.stride[2] / Offset(sizeof(Real)))};
  };
  const Plane<Real> means = plane(args.run_mean);
  const int runs = args.runs;
  auto merge = [&](auto add_run) INLINE {
    stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
      Moments<Real> window;
      ROLLED for (int i = 0; i < runs; ++i)
        add_run(window, y, x, i);
      plane(args.count).set(y, x, window.count), plane(args.mean).set(y, x, window.mean());
      plane(args.variation).set(y, x, window.variation());
    });
  };
  if (args.run_count.data) {  // pieces of rows, one below the other
    const Plane<Real> counts = plane(args.run_count), variations = plane(args.run_variation);
    merge([=](Moments<Real>& window, int y, int x, int i)
              INLINE { window.add(counts(y + i, x), means(y + i, x), variations(y + i, x)); });
  } else {  // pixels, as a rule side by side
    const int* places = args.places;
    merge([=](Moments<Real>& window, int y, int x, int i) INLINE {
      const V pixel = places ? means(y + places[2 * i], x + places[2 * i + 1]) : means(y, x + i);
      window.add(pixel == pixel ? splat<Real>(1) : V{}, pixel, V{});
    });
  }
}

KERNEL(window_moments, WindowMoments, double)
