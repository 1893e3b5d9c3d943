// Estimates the typical step of each line within each group of samples: an offset, or a share of
// the level above a pivot. The fit has Cauchy's weights, so that the scene's edges, which are rare
// and large, count for little.
#include "../runtime/math.cuh"

constexpr int STRIPE_ROUNDS = 6;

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
  const Lanes<Real> zero = {}, one = splat<Real>(1);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const Real* values = args.values + (tile.y + y) * args.samples * pitch + tile.x + x;
    Lanes<Real> centre = zero, spread = zero, squares = zero;
    ROLLED for (int round = 0; round < STRIPE_ROUNDS; ++round) {
      // The first round is plain least squares, and the second finds its mean residual.
      const Lanes<Real> sharpness = round > 1 ? (spread > zero ? 3 / spread : zero) : zero;
      Lanes<Real> sum = zero, total = zero, deviation = zero, count = zero;
      squares = zero;
      for (int sample = 0; sample < args.samples; ++sample) {
        const Lanes<Real> above = load(values + sample * pitch);
        const Lanes<Real> below = load(values + sample * pitch + 1), step = below - above;
        const Lanes<Real> level = args.is_gain ? (above + below) / 2 - args.pivot : one;
        const Lanes<Real> u = step == step ? level : zero;
        const Lanes<Real> off = step == step ? step - centre * u : zero, scaled = off * sharpness;
        const Lanes<Real> weight = u / (1 + scaled * scaled);
        sum += weight * off, total += weight * u, squares += u * u;
        deviation += magnitude(off), count += step == step ? one : zero;
      }
      centre += total > zero ? sum / total : zero;
      spread = deviation / greater(count, one);
    }
    Real* estimates = args.estimates + (tile.y + y) * lines + tile.x + x;
    store(estimates, centre);
    store(estimates + groups * lines, spread);
    store(estimates + 2 * groups * lines, squares);
  });
}

KERNEL(stripe_centres, StripeCentres, double)
