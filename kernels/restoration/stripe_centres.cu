// Estimates the typical step of each line within each group of samples: an offset, or a share of
// the level above a pivot. The fit has Cauchy's weights, so that the scene's edges, which are rare
// and large, count for little.
#include "../runtime/math.cuh"

constexpr int ROBUST_ROUNDS = 4;

struct StripeCentres {
  Grid grid;             // (groups, lines), with lines in whole Lanes
  const double* values;  // (groups, samples, pitch), with NaN for a missing one
  Index samples;
  Index pitch;
  bool is_gain;
  double pivot;
  double* estimates;  // (3, groups, lines): the centres, the mean residuals and the sums of u * u
};

template <class Real>
DEVICE void stripe_centres(Tile& tile, const StripeCentres& args) {
  const Offset groups = args.grid.height, lines = args.grid.width, pitch = args.pitch;
  using V = Lanes<Real>;
  const V zero = {}, one = splat<Real>(1);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    // Calls body(step, u) for each sample. A missing one has a step of NaN.
    auto for_each_sample = [&](auto body) INLINE {
      const Real* sample = args.values + (tile.y + y) * args.samples * pitch + tile.x + x;
      for (int left = args.samples; left > 0; --left, sample += pitch) {
        const V above = load(sample), below = load(sample + 1);
        body(below - above, args.is_gain ? (above + below) / 2 - Real(args.pivot) : one);
      }
    };

    V count = zero, squares = zero, sum = zero;  // plain least squares gives the first centre
    for_each_sample([&](V step, V u) INLINE {
      const auto is_valid = step == step;
      count += is_valid ? one : zero, squares += is_valid ? u * u : zero;
      sum += is_valid ? u * step : zero;
    });
    V centre = squares > zero ? sum / squares : zero, deviation = zero;
    count = greater(count, one);
    for_each_sample([&](V step, V u) INLINE {
      deviation += step == step ? magnitude(step - centre * u) : zero;
    });

    ROLLED for (int round = 0; round < ROBUST_ROUNDS; ++round) {
      const V sharpness = deviation > zero ? 3 * count / deviation : zero;
      V total = sum = deviation = zero;
      for_each_sample([&](V step, V u) INLINE {
        const V off = step == step ? step - centre * u : zero, scaled = off * sharpness;
        u = step == step ? u : zero;
        const V weight = u / (1 + scaled * scaled);
        sum += weight * off, total += weight * u, deviation += magnitude(off);
      });
      centre += total > zero ? sum / total : zero;
    }
    Real* estimates = args.estimates + (tile.y + y) * lines + tile.x + x;
    store(estimates, centre);
    store(estimates + groups * lines, deviation / count);
    store(estimates + 2 * groups * lines, squares);
  });
}

KERNEL(stripe_centres, StripeCentres, double)
