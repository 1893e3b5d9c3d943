// Writes the centred amplitudes of a full spectrum, from the half that a real transform yields.
#include "../linear/fft_bins.cuh"

struct FftAmplitude {
  Grid grid;
  Array spectrum;  // divided by the number of pixels
  Target target;
  Array mean;            // if present, a double for each image, subtracted before the transform
  bool takes_logarithm;  // write log(1 + amplitude * number of pixels)
  Slot values, reals, imaginaries;
};

// Returns log(1 + x) for x >= 0. The C library would take floats one by one.
DEVICE Lanes<float> log_of_one_plus(Lanes<float> x) {
  constexpr int FRACTION_BITS = 23, HALF_ROOT_OF_TWO = 0x3f3504f3;
  const Lanes<int> bits = reinterpreted<Lanes<int>>(1 + x);
  const Lanes<int> octaves = (bits - HALF_ROOT_OF_TWO) >> FRACTION_BITS;
  const Lanes<float> near_one = reinterpreted<Lanes<float>>(bits - (octaves << FRACTION_BITS));
  const Lanes<float> rest = octaves == 0 ? x : near_one - 1, t = rest / (rest + 2), s = t * t;
  return as_floats(octaves) * 0.69314718f + t * (2 + s * (2 / 3.f + s * (0.4f + s * 0.292f)));
}
DEVICE Lanes<double> log_of_one_plus(Lanes<double> x) {
  double lanes[LANES<double>];
  store(lanes, x);
  for (double& lane : lanes) lane = log1p(lane);
  return load(lanes);
}

// The parts are scaled first, since the square of a sum over a whole image may overflow.
template <class V>
DEVICE V amplitude_of(V real, V imaginary) {
  const V a = magnitude(real), b = magnitude(imaginary), unit = greater(a, b);
  const V ratio = lesser(a, b) / unit;
  return unit == 0 ? unit : unit * root(1 + ratio * ratio);
}

template <class Real>
DEVICE void fft_amplitude(Tile& tile, const FftAmplitude& args) {
  using V = Lanes<Real>;
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  const Plane<Real> reals = tile.plane<Real>(args.reals);
  const Plane<Real> imaginaries = tile.plane<Real>(args.imaginaries);
  const int height = args.grid.height, width = args.grid.width;
  const int top = tile.y - height / 2, left = tile.x - width / 2;
  const Real mean = args.mean.data ? *(double*)address(args.mean, tile.batch, tile.z, 0, 0) : 0;
  const char* const bins = address(args.spectrum, tile.batch, tile.z, 0, 0);
  const Offset pitch = args.spectrum.stride[2];
  stage_own_pixels(tile, [=](int y, int x) INLINE {
    int down = top + y, across = left + x;
    if (across < 0) down = -down, across = -across;
    if (down < 0) down += height;
    const Bin<Real> bin = ((const Bin<Real>*)(bins + down * pitch))[across];
    *reals.at(y, x) = bin.real + (down == 0 && across == 0 ? mean : 0);
    *imaginaries.at(y, x) = bin.imag;
  });

  const bool takes_logarithm = args.takes_logarithm;
  const Real pixels = Real(height) * width, log_pixels = log(pixels);
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    V amplitude = saturated<Real>(amplitude_of(reals(y, x), imaginaries(y, x)));
    if (takes_logarithm) {  // a product that would overflow becomes a sum of logarithms
      const auto is_large = amplitude > LARGEST<Real> / 2 / pixels;
      amplitude = log_of_one_plus(is_large ? amplitude : amplitude * pixels) +
                  (is_large ? splat(log_pixels) : V{});
    }
    values.set(y, x, mean == mean ? amplitude : splat(mean));  // no pixel was valid
  });
  emit(tile, values, args.target);
}

KERNEL(fft_amplitude, FftAmplitude, float)
KERNEL(fft_amplitude, FftAmplitude, double)
