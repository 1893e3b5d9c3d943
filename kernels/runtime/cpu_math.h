// math.cuh on a CPU. Floats stay in vectors; doubles go through the C library, lane by lane.
#pragma once

using Floats = Lanes<float>;
using Doubles = Lanes<double>;

template <class V, class Function>
DEVICE V lane_by_lane(V x, Function function) {
  constexpr int COUNT = sizeof x / sizeof x[0];
  decltype(+x[0]) lanes[COUNT];  // a loop over an array is one that compilers vectorise
  std::memcpy(lanes, &x, sizeof x);
  ROLLED for (int i = 0; i < COUNT; ++i)
    lanes[i] = function(lanes[i], i);
  std::memcpy(&x, lanes, sizeof x);
  return x;
}

// These name the instructions, since GCC may compile the general forms to a comparison and a blend,
// and is slow to compile a network of those.
#ifdef __x86_64__
#include <immintrin.h>
#if VECTOR_BYTES == 64
#define X86(operation, a, b) _mm512_maskz_##operation(-1, a, b)
#elif VECTOR_BYTES == 32
#define X86(operation, a, b) _mm256_##operation(a, b)
#else
#define X86(operation, a, b) _mm_##operation(a, b)
#endif
DEVICE Floats lesser(Floats a, Floats b) { return X86(min_ps, a, b); }
DEVICE Floats greater(Floats a, Floats b) { return X86(max_ps, a, b); }
DEVICE Doubles lesser(Doubles a, Doubles b) { return X86(min_pd, a, b); }
DEVICE Doubles greater(Doubles a, Doubles b) { return X86(max_pd, a, b); }
#undef X86
#endif

DEVICE Floats magnitude(Floats x) { return Floats(Lanes<int>(x) & 0x7fffffff); }
DEVICE Doubles magnitude(Doubles x) { return Doubles(Lanes<long long>(x) & 0x7fffffffffffffff); }

DEVICE Floats root(Floats x) {
  return lane_by_lane(x, [](float v, int) INLINE { return __builtin_sqrtf(v); });
}
DEVICE Doubles root(Doubles x) {
  return lane_by_lane(x, [](double v, int) INLINE { return __builtin_sqrt(v); });
}

// Has a value computed where it is written. The compiler would otherwise put that off until its
// use.
DEVICE Floats in_turn(Floats x) {
#ifdef __x86_64__
  asm volatile("" : "+v"(x));
#endif
  return x;
}

DEVICE Floats multiply_add(float a, Floats b, Floats c) { return a * b + c; }
DEVICE Floats as_floats(Lanes<int> x) { return __builtin_convertvector(x, Floats); }

// Returns exp(-x), for x >= 0.
DEVICE Floats decay(Floats x) {
  constexpr float LOG2_HIGH = 0.693359375f, LOG2_LOW = -2.12194440e-4f;
  const Floats rounded = x * -1.44269504f + ROUNDER, twos = rounded - ROUNDER;
  const Floats r = (-x - twos * LOG2_HIGH) - twos * LOG2_LOW;
  const Floats series =
      1 +
      r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
  const Floats power = Floats((Lanes<unsigned>(rounded) + 127) << 23);
  return x > 87 ? Floats{} : series * power;
}
DEVICE Doubles decay(Doubles x) {
  return lane_by_lane(x, [](double v, int) INLINE { return __builtin_exp(-v); });
}

// Returns 2^x for x <= 0, to within 3e-06, and 0 below -126.5. It is meant for weights, where speed
// counts.
DEVICE Floats two_to_the(Floats x) {
#ifdef __AVX512DQ__
  const Floats r = _mm512_maskz_reduce_ps(-1, x, _MM_FROUND_FLOOR | _MM_FROUND_NO_EXC);
  const Floats series =
      1 + r * (0.69304468f + r * (0.24128112f + r * (0.05224102f + r * 0.01342740f)));
  return _mm512_maskz_scalef_ps(-1, series, x);
#else
  constexpr float BIASED = ROUNDER + 127;
  x = greater(x, splat(-127.f));
  const Floats rounded = x + BIASED, r = x - (rounded - BIASED);
  const Floats series =
      1 + r * (0.69312422f + r * (0.24024113f + r * (0.055906341f + r * 0.0095823029f)));
  return series * Floats(Lanes<unsigned>(rounded) << 23);
#endif
}
DEVICE Doubles two_to_the(Doubles x) {
  return lane_by_lane(x, [](double v, int) INLINE { return __builtin_exp2(v); });
}

// Returns 2^x for |x| <= 1/2.
DEVICE Floats two_to_a_fraction(Floats x) {
  return 1 + x * (0.69314698f +
                  x * (0.24022242f + x * (0.055507338f + x * (0.0096715207f + x * 0.001326475f))));
}

// Returns log2(x / y) for a ratio within half an octave of 1.
DEVICE Floats log2_of_near_ratio(Floats x, float y) {
  const Floats t = (x - y) / (x + y), square = t * t;
  return t * (2.8853913f + square * (0.96147053f + square * 0.59898324f));
}

DEVICE Doubles power(Doubles x, Doubles y) {
  return lane_by_lane(x, [&](double v, int i) INLINE { return __builtin_pow(v, y[i]); });
}

// Returns atan2(y, x), with 0 for the zero vector.
DEVICE Floats angle_of(Floats y, Floats x) {
  const Floats across = magnitude(x), up = magnitude(y);
  const auto is_steep = up > across;
  const Floats small = is_steep ? across : up, large = is_steep ? up : across;
  // Past 22.5 degrees, measure from the diagonal: the series then needs few terms.
  const auto is_past = small > 0.41421356f * large;
  const Floats divisor = is_past ? small + large : large;
  const Floats t = (is_past ? small - large : small) / (divisor == 0 ? splat(1.f) : divisor);
  const Floats square = t * t;
  Floats series = splat(1 / 17.f);
  UNROLL for (int k = 15; k > 0; k -= 2)
    series = 1.f / k - square * series;
  Floats angle = t * series + (is_past ? splat<float>(PI / 4) : Floats{});
  angle = is_steep ? float(PI / 2) - angle : angle;
  angle = x < 0 ? float(PI) - angle : angle;
  return y < 0 ? -angle : angle;
}
DEVICE Doubles angle_of(Doubles y, Doubles x) {
  return lane_by_lane(y, [&](double v, int i) INLINE { return __builtin_atan2(v, x[i]); });
}

// Returns the sine and cosine of an angle of up to some thousand radians.
DEVICE Direction<Floats> direction_of(Floats angle) {
  constexpr float QUARTER_HIGH = 1.5703125f, QUARTER_LOW = PI / 2 - QUARTER_HIGH;
  const Floats rounded = angle * float(2 / PI) + ROUNDER, quarters = rounded - ROUNDER;
  const Floats r = (angle - quarters * QUARTER_HIGH) - quarters * QUARTER_LOW, s = r * r;
  const Floats sine =
      r * (1 - s * (1 / 6.f - s * (1 / 120.f - s * (1 / 5040.f - s * (1 / 362880.f)))));
  const Floats cosine = 1 - s * (1 / 2.f - s * (1 / 24.f - s * (1 / 720.f - s * (1 / 40320.f))));
  const Lanes<unsigned> quadrant = Lanes<unsigned>(rounded);
  const auto is_odd = (quadrant & 1) != 0;
  auto signed_by = [](Floats value, Lanes<unsigned> turn)
                       INLINE { return Floats(Lanes<unsigned>(value) ^ ((turn & 2) << 30)); };
  return {signed_by(is_odd ? cosine : sine, quadrant),
          signed_by(is_odd ? sine : cosine, quadrant + 1)};
}
DEVICE Direction<Doubles> direction_of(Doubles angle) {
  return {lane_by_lane(angle, [](double v, int) INLINE { return __builtin_sin(v); }),
          lane_by_lane(angle, [](double v, int) INLINE { return __builtin_cos(v); })};
}
