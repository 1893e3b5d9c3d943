// Computes the normalised cross-correlation from sums over each window's valid pixels f.
// The template t has mean 0 and norm 1.
#include "../linear/fft_bins.cuh"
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
  int* unresolved;               // if present, this flag is raised at a window that varies less
  Slot result;
};

template <class Real>
DEVICE void fft_match(Tile& tile, const FftMatch& args) {
  const Plane<Real> result = tile.plane<Real>(args.result);
  fetch(tile, args.source, own_window(tile, args), result);
  const TileRows<Real> counts(tile, args.count), sums(tile, args.sum), squares(tile, args.squares);
  const TileRows<Real> means(tile, args.mean), variations(tile, args.variation);
  const TileRows<Real> template_sums(tile, args.template_sum), products(tile, args.products);
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    Real& value = *result.at(y, x);
    const Real count = args.count.data ? nearest(counts(y, x)) : Real(args.taps);
    Real mean, variation, covariation = products(y, x);
    if (args.mean.data) {
      mean = means(y, x) - args.pivot, variation = variations(y, x);
    } else {
      mean = sums(y, x) / count, variation = squares(y, x) - mean * sums(y, x);
    }
    if (args.unresolved && value == value && !(count > 0 && variation >= args.least_variation))
      raise_flag(args.unresolved);
    if (args.template_sum.data) covariation -= mean * template_sums(y, x);
    value = coefficient(value, count, mean + args.pivot, covariation, variation,
                        [](Real square) INLINE { return sqrt(square); });
  });
  emit(tile, result, args.target);
}

KERNEL(fft_match, FftMatch, double)
