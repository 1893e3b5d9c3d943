// Functions of Lanes. All but two_to_the are good to a few units in the last place.
#pragma once
#include "tile.cuh"

constexpr double PI = 3.14159265358979323846;

// Adding this to a float rounds it to a whole number, and leaves that number in the low bits.
constexpr float ROUNDER = 0x1.8p23f;

template <class To, class From>
DEVICE To reinterpreted(From bits) {
  static_assert(sizeof(To) == sizeof(From));
  To value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// With a NaN, these two give their second argument.
template <class V>
DEVICE V lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
DEVICE V greater(V a, V b) {
  return a > b ? a : b;
}

template <class Real>
constexpr Real LARGEST = Real(sizeof(Real) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023);

// Returns the nearest finite value, for one Real or for Lanes of it. NaN passes.
template <class Real, class V>
DEVICE V saturated(V value) {
  return lesser(LARGEST<Real> - V{}, greater(-LARGEST<Real> - V{}, value));
}

template <class V>
struct Direction {
  V sine, cosine;
};

#ifdef __CUDACC__

DEVICE float magnitude(float x) { return fabsf(x); }
DEVICE double magnitude(double x) { return fabs(x); }
DEVICE float root(float x) { return sqrtf(x); }
DEVICE double root(double x) { return sqrt(x); }
DEVICE float decay(float x) { return expf(-x); }
DEVICE double decay(double x) { return exp(-x); }
DEVICE float two_to_the(float x) { return exp2f(x); }
DEVICE double two_to_the(double x) { return exp2(x); }
DEVICE float in_turn(float x) { return x; }
DEVICE float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }
DEVICE float as_floats(int x) { return x; }
DEVICE float two_to_a_fraction(float x) { return exp2f(x); }
DEVICE float log2_of_near_ratio(float x, float y) { return __log2f((x - y) * (1 / y) + 1); }
DEVICE double power(double x, double y) { return pow(x, y); }
DEVICE float angle_of(float y, float x) { return atan2f(y, x); }
DEVICE double angle_of(double y, double x) { return atan2(y, x); }

// By way of half turns, since sincos needs local memory for large angles.
DEVICE Direction<float> direction_of(float angle) {
  Direction<float> direction;
  sincospif(angle * float(1 / PI), &direction.sine, &direction.cosine);
  return direction;
}
DEVICE Direction<double> direction_of(double angle) {
  Direction<double> direction;
  sincospi(angle * (1 / PI), &direction.sine, &direction.cosine);
  return direction;
}

#else
#include "cpu_math.h"
#endif
