// Writes the centred amplitudes of a full spectrum, from the half that a real transform yields.
#include "../linear/fft_bins.cuh"

struct FftAmplitude {
  Grid grid;
  Array spectrum;  // divided by the number of pixels
  Target target;
  Array mean;            // if present, a double for each image, subtracted before the transform
  bool takes_logarithm;  // write log(1 + amplitude * number of pixels)
  Slot values;
};

template <class Real>
DEVICE void fft_amplitude(Tile& tile, const FftAmplitude& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  const Offset height = args.grid.height, width = args.grid.width;
  const Real mean = args.mean.data ? *(double*)address(args.mean, tile.batch, tile.z, 0, 0) : 0;
  const Real pixels = height * width, log_pixels = log(pixels);
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    Offset down = tile.y + y - height / 2, across = tile.x + x - width / 2;
    if (across < 0) down = -down, across = -across;
    if (down < 0) down += height;
    Bin<Real> bin = *(Bin<Real>*)address(args.spectrum, tile.batch, tile.z, down, across);
    bin.real += down == 0 && across == 0 ? mean : 0;
    Real amplitude = saturated<Real>(bin.amplitude());
    if (args.takes_logarithm) {  // a product that would overflow becomes a sum of logarithms
      const bool is_large = amplitude > LARGEST<Real> / 2 / pixels;
      amplitude = log1p(is_large ? amplitude : amplitude * pixels) + (is_large ? log_pixels : 0);
    }
    *values.at(y, x) = mean == mean ? amplitude : mean;  // no pixel was valid
  });
  emit(tile, values, args.target);
}

KERNEL(fft_amplitude, FftAmplitude, float)
KERNEL(fft_amplitude, FftAmplitude, double)
