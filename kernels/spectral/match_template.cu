// Computes the normalised cross-correlation from sums over each window's valid pixels f.
// The template t has mean 0 and norm 1.
#include "../runtime/region.cuh"
#include "coefficient.cuh"

struct FftMatch {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  bool starts_at_left;
  double pivot;  // what was subtracted from f in the sums
  double taps;
  Array count;                   // if absent, `taps`
  Array sum, squares;            // the sums of f and f * f, unless the next two are given
  Array mean, variation;         // the mean of f, and the sum of squared deviations from it
  Array template_sum, products;  // the sums of t, which is 0 if absent, and of t * f
  double least_variation;        // what the sums of f and f * f can resolve
  Counts unresolved;             // with those sums, the windows that vary less are counted
  Slot result;
};

constexpr double UNRESOLVED = 2;  // no coefficient

template <class Real>
DEVICE void fft_match(Tile& tile, const FftMatch& args) {
  using V = Lanes<Real>;
  const Plane<Real> result = tile.plane<Real>(args.result);
  fetch(tile, args.source, own_window(tile, args), result);
  const WindowSums<Real> counts(tile, args.count), products(tile, args.products);
  const WindowSums<Real> sums(tile, args.sum), squares(tile, args.squares);
  const WindowSums<Real> means(tile, args.mean), variations(tile, args.variation);
  const WindowSums<Real> template_sums(tile, args.template_sum);
  const Real pivot = args.pivot, taps = args.taps, least = args.least_variation;
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    const V centre = result(y, x), count = counts.or_else(y, x, splat(taps));
    const V mean = means.is_present ? means(y, x) - pivot : sums(y, x) / count;
    const V variation = means.is_present ? variations(y, x) : squares(y, x) - mean * sums(y, x);
    const V covariation = products(y, x) - mean * template_sums.or_else(y, x, V{});
    V value = coefficient(centre, count, mean + pivot, covariation, variation);
    if (!means.is_present)  // a transform leaves noise even in a count of 0
      value =
          (centre != centre) | ((count > 0.5) & (variation >= least)) ? value : splat(UNRESOLVED);
    result.set(y, x, value);
  });
  if (!means.is_present) {
    stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
      if (*result.at(y, x) == UNRESOLVED) tally(tile, args.unresolved, 0);
    });
  }
  emit(tile, result, args.target);
}

KERNEL(fft_match, FftMatch, double)
