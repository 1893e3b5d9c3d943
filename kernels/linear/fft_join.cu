// Joins terms that came through Fourier transforms into the result of a linear filter.
// normalised.cuh gives the formula.
//
// A transform leaves noise in every sum, as large as the rounding error of the largest value. The
// terms are doubles, so that this noise stays small when it is divided by a small support. Below
// `min_support`, noise could pass for weight, and the mean is summed directly.
#include "fft_bins.cuh"

struct FftJoin {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  bool starts_at_left;
  Array values, kept;         //  w  on the pixels, and on 1 for a valid one
  Array magnitudes, support;  // |w| on the same two
  double total;               // the sum of w
  double min_support;
  const double* weights;  // |w|; if there are no taps, the centre pixel stands for the mean
  Index taps_z, taps_y, taps_x;
  Slot result;
};

// Returns the |w|-weighted mean of the valid pixels around (y, x), or `centre` if they weigh
// nothing.
DEVICE double direct_mean(const Tile& tile, const FftJoin& args, int y, int x, double centre) {
  const Offset front = tile.z + args.z - args.taps_z / 2;
  const Offset top = tile.y + args.y + y - args.taps_y / 2;
  const Offset left = tile.x + args.x + x - args.taps_x / 2;
  const double* weight = args.weights;
  double sum = 0, support = 0;
  ROLLED for (int k = 0; k < args.taps_z; ++k) ROLLED
    for (int i = 0; i < args.taps_y; ++i) ROLLED
      for (int j = 0; j < args.taps_x; ++j, ++weight) {
        if (*weight == 0) continue;
        const double pixel =
            read_pixel<double>(afresh(args).source, tile.batch, front + k, top + i, left + j);
        if (pixel == pixel) sum += *weight * pixel, support += *weight;
      }
  return support > 0 ? sum / support : centre;
}

template <class Real>
DEVICE void fft_join(Tile& tile, const FftJoin& args) {
  const Plane<Real> result = tile.plane<Real>(args.result);
  fetch(tile, args.source, own_window(tile, args), result);
  const TileRows<Real> values(tile, args.values), kept(tile, args.kept);
  const TileRows<Real> magnitudes(tile, args.magnitudes), support(tile, args.support);
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    const Real centre = *result.at(y, x);
    if (centre != centre) return;
    const Real mean = support(y, x) > args.min_support ? magnitudes(y, x) / support(y, x)
                                                       : direct_mean(tile, args, y, x, centre);
    *result.at(y, x) =
        saturated<Real>(values(y, x) + saturated<Real>(mean) * (args.total - kept(y, x)));
  });
  emit(tile, result, args.target);
}

KERNEL(fft_join, FftJoin, double)
