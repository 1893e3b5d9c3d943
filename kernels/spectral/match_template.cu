// Computes the normalised cross-correlation from sums over each window's valid pixels f.
// The template t has mean 0 and norm 1.
#include "../linear/fft_bins.cuh"

constexpr double FLAT = 1e-24;  // a variance below this share of the pixel's square is rounding

struct FftMatch {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  double pivot;   // what was subtracted from f in the sums
  Array count;
  Array sum, squares;            // the sums of f and f * f, unless the next two are given
  Array mean, variation;         // the mean of f, and the sum of squared deviations from it
  Array template_sum, products;  // the sums of t and t * f
  Slot result;
};

template <class Real>
DEVICE void fft_match(Tile& tile, const FftMatch& args) {
  const Plane<Real> result = tile.plane<Real>(args.result);
  fetch(tile, args.source, {args.z, args.y, args.x, tile.rows, tile.columns}, result);
  stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
    auto here = [&](const Array& term) INLINE {
      return *(Real*)address(term, tile.batch, tile.z, tile.y + y, tile.x + x);
    };
    Real& value = *result.at(y, x);
    if (value != value) return;
    const Real count = here(args.count);
    Real mean, variation;
    if (args.mean.data) {
      mean = here(args.mean) - args.pivot, variation = here(args.variation);
    } else {
      mean = here(args.sum) / count, variation = here(args.squares) - mean * here(args.sum);
    }
    const Real covariation = here(args.products) - mean * here(args.template_sum);
    const bool varies = variation > FLAT * count * value * value && variation <= LARGEST<Real>;
    value = varies ? greater<Real>(lesser<Real>(covariation / sqrt(variation), 1), -1) : 0;
  });
  emit(tile, result, args.target);
}

KERNEL(fft_match, FftMatch, double)
