// Multiplies a spectrum, in place, by gains or by another spectrum.
#include "fft_bins.cuh"

enum class FftFactor {
  Real,
  Complex,
  Conjugate,
  Phase,  // as Conjugate, with the amplitudes of both set to 1
};

struct FftProduct {
  Grid grid;
  Array spectrum, factors;
  FftFactor kind;
};

template <class Real>
DEVICE Bin<Real> phase_of(Bin<Real> bin) {
  const Real amplitude = bin.amplitude();
  return amplitude > 0 ? Bin<Real>{bin.real / amplitude, bin.imag / amplitude} : bin;
}

template <class Real>
DEVICE Bin<Real> times(Bin<Real> a, Bin<Real> b, Real sign) {
  b.imag *= sign;
  return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}

template <class Real>
DEVICE void fft_product(Tile& tile, const FftProduct& args) {
  const TileRows<Bin<Real>> spectrum(tile, args.spectrum), factors(tile, args.factors);
  const TileRows<Real> gains(tile, args.factors);
  const Real sign = args.kind == FftFactor::Complex ? 1 : -1;
  auto map = [&](auto function) INLINE {
    stage_own_pixels(tile, [=](int y, int x) INLINE {
      const Bin<Real> product = function(spectrum(y, x), y, x);
      spectrum(y, x).real = product.real, spectrum(y, x).imag = product.imag;
    });
  };
  if (args.kind == FftFactor::Real) {
    map([=](const Bin<Real>& bin, int y, int x)
            INLINE { return Bin<Real>{bin.real * gains(y, x), bin.imag * gains(y, x)}; });
  } else if (args.kind == FftFactor::Phase) {
    map([=](const Bin<Real>& bin, int y, int x)
            INLINE { return times(phase_of(bin), phase_of(factors(y, x)), sign); });
  } else {
    map([=](const Bin<Real>& bin, int y, int x) INLINE { return times(bin, factors(y, x), sign); });
  }
}

KERNEL(fft_product, FftProduct, float)
KERNEL(fft_product, FftProduct, double)
