// white * (|x| / white)^exponent with the sign of x, for a positive white and exponent. It
// saturates at `largest`, and NaN stays NaN.
#pragma once
#include "../runtime/math.cuh"

template <class Real>
struct PowerLaw {
  using V = Lanes<Real>;
  Real exponent, white, largest;

  template <int N>
  DEVICE void apply(V (&x)[N]) const {
    ROLLED for (int i = 0; i < N; ++i) {
      const V raised =
          lesser(splat(largest), white * power(magnitude(x[i]) / white, splat(exponent)));
      x[i] = x[i] < 0 ? -raised : raised;
    }
  }
};

// A plain 2^(exponent * log2(x / white)) would lose a bit for each doubling of the logarithm. So
// the whole octaves of the ratio and of the result are split off, and multiplied without rounding.
template <>
struct PowerLaw<float> {
  using V = Lanes<float>;
  using Bits = Lanes<unsigned>;
  static constexpr unsigned FRACTION_BITS = 23, FRACTION = (1 << FRACTION_BITS) - 1;
  static constexpr unsigned ONE = 127 << FRACTION_BITS, SIGN = 1u << 31;
  static constexpr bool SPLITS = LANES<float> > 1;  // a CPU may lack a fused multiply-add

  float exponent, white, largest;
  float coarse = SPLITS ? reinterpreted<float>(bits_of(exponent) & ~0xfffu) : exponent;
  float mantissa = reinterpreted<float>((bits_of(white) & FRACTION) | ONE);
  // The bits of the number half an octave below the mantissa, and likewise below white.
  unsigned below_mantissa = bits_of(mantissa * 0.70710678f);
  unsigned below_white = below_mantissa + (bits_of(white) - bits_of(mantissa));

  // It takes N values part by part, because each is a long chain of dependent instructions.
  template <int N>
  DEVICE void apply(V (&x)[N]) const {
    constexpr float BIASED = ROUNDER + 127;
    V octaves[N], rest[N], scale[N];
    UNROLL for (int i = 0; i < N; ++i) {
      const Bits distance = (reinterpreted<Bits>(x[i]) & ~SIGN) - below_white;
      const V near = reinterpreted<V>((distance & FRACTION) + below_mantissa);
      octaves[i] = as_floats(reinterpreted<Lanes<int>>(distance) >> FRACTION_BITS);
      rest[i] = in_turn(exponent * log2_of_near_ratio(near, mantissa));
    }
    UNROLL for (int i = 0; i < N; ++i) {
      if constexpr (SPLITS) rest[i] += (exponent - coarse) * octaves[i];
      const V logarithm = multiply_add(coarse, octaves[i], rest[i]);
      // At these limits the scale is 0 and infinite, whatever the fraction.
      const V rounded = lesser(greater(logarithm, splat(-127.f)), splat(128.f)) + BIASED;
      const V fraction = multiply_add(coarse, octaves[i], BIASED - rounded) + rest[i];
      scale[i] = reinterpreted<V>(reinterpreted<Bits>(rounded) << FRACTION_BITS);
      rest[i] = in_turn(greater(fraction, splat(-1.f)));
    }
    UNROLL for (int i = 0; i < N; ++i)
      rest[i] = in_turn(two_to_a_fraction(rest[i]));
    UNROLL for (int i = 0; i < N; ++i) {
      const V raised = lesser(rest[i] * scale[i] * white, splat(largest));
      const Bits with_sign = reinterpreted<Bits>(raised) | (reinterpreted<Bits>(x[i]) & SIGN);
      x[i] = magnitude(x[i]) >= 0x1p-126f ? reinterpreted<V>(with_sign) : x[i];
    }
  }
};
