// Estimates the typical step of each line within each group of samples. It is a mean with Cauchy's
// weights, so that the scene's edges, which are rare and large, count for little.
#include "../runtime/math.cuh"

constexpr int STRIPE_ROUNDS = 6;

struct StripeCentres {
  Grid grid;            // (groups, lines), with lines in whole Lanes
  const double* steps;  // (groups, samples, lines), with NaN for a missing one
  int samples;
  double* estimates;  // (3, groups, lines): the centres, the mean deviations and the counts
};

template <class Real>
DEVICE void stripe_centres(Tile& tile, const StripeCentres& args) {
  const Offset groups = args.grid.height, lines = args.grid.width;
  const Lanes<Real> zero = {}, one = splat<Real>(1);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const Real* steps = args.steps + (tile.y + y) * args.samples * lines + tile.x + x;
    Lanes<Real> centre = zero, spread = zero, count = zero;
    ROLLED for (int round = 0; round < STRIPE_ROUNDS; ++round) {
      // The first round finds the plain mean, and the second the deviation from it.
      const Lanes<Real> sharpness = round > 1 ? (spread > zero ? 3 / spread : zero) : zero;
      Lanes<Real> sum = zero, total = zero, deviation = zero;
      count = zero;
      for (int sample = 0; sample < args.samples; ++sample) {
        const Lanes<Real> step = load(steps + sample * lines), valid = step == step ? one : zero;
        const Lanes<Real> off = step == step ? step - centre : zero, scaled = off * sharpness;
        const Lanes<Real> weight = valid / (1 + scaled * scaled);
        sum += weight * off, total += weight, deviation += magnitude(off), count += valid;
      }
      centre += count > zero ? sum / total : zero;
      spread = deviation / greater(count, one);
    }
    Real* estimates = args.estimates + (tile.y + y) * lines + tile.x + x;
    store(estimates, centre);
    store(estimates + groups * lines, spread);
    store(estimates + 2 * groups * lines, count);
  });
}

KERNEL(stripe_centres, StripeCentres, double)
