// Cheaper forms of some functions of Lanes. For floats a GPU has an instruction for each. A CPU
// gets short chains without calls, since it overlaps only so many instructions.
#pragma once
#include "math.cuh"

template <class V>
DEVICE auto is_finite(V x) {
  return x * 0 == 0;  // not x - x, which an FMA would spoil
}

// Returns a factor that brings a positive, normal number to between 1 and 4.
template <class V>
DEVICE V normaliser(V x) {
  return 1 / x;
}

// Like root, but a subnormal number may count as 0.
template <class V>
DEVICE V quick_root(V x) {
  return root(x);
}

// Returns 1 / root(x) for a normal number, to within two units in the last place.
template <class V>
DEVICE V inverse_root(V x) {
  return 1 / root(x);
}

// Returns exp(-x) for x >= 0, to within a few units in the last place of 1.
template <class V>
DEVICE V quick_decay(V x) {
  return decay(x);
}

constexpr int EXPONENT_BITS = 0x7f800000;
constexpr float LOG2_OF_E = 1.44269504f;

#ifdef __CUDACC__

DEVICE bool is_finite(float x) { return isfinite(x); }
DEVICE float normaliser(float x) { return __int_as_float(~bits_of(x) & EXPONENT_BITS); }
DEVICE float quick_root(float x) {
  asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}
DEVICE float inverse_root(float x) {
  asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}
DEVICE float quick_decay(float x) {
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(x) : "f"(x * -LOG2_OF_E));
  return x;
}

#else

DEVICE auto is_finite(Floats x) { return magnitude(x) < __builtin_inff(); }
DEVICE Floats normaliser(Floats x) { return Floats(~Lanes<int>(x) & EXPONENT_BITS); }
DEVICE Floats quick_decay(Floats x) {
  constexpr float BIASED = ROUNDER + 127;
  x = lesser(x, splat(88.f));  // the power of two is then 0
  const Floats rounded = BIASED - x * LOG2_OF_E, r = (BIASED - rounded) - x * LOG2_OF_E, s = r * r;
  const Floats upper = (0.24022242f + r * 0.055507338f) + s * (0.0096715204f + r * 0.0013264746f);
  return ((1 + r * 0.69314698f) + s * upper) * Floats(Lanes<unsigned>(rounded) << 23);
}
DEVICE Doubles quick_decay(Doubles x) {
  constexpr double BIASED = 0x1.8p52 + 1023, LOG_OF_2 = 0.6931471805599453;
  x = lesser(x, splat(709.));
  const Doubles rounded = BIASED - x * (1 / LOG_OF_2), r = (BIASED - rounded) * LOG_OF_2 - x;
  Doubles even = {}, odd = {};    // the halves of Taylor's series
  double term = 1 / 6227020800.;  // 1 / 13!
  UNROLL for (int k = 13; k > 0; k -= 2) {
    odd = odd * (r * r) + term, term *= k;
    even = even * (r * r) + term, term *= k - 1;
  }
  return (even + odd * r) * Doubles(Lanes<unsigned long long>(rounded) << 52);
}

#endif
