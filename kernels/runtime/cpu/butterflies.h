// Complex Fourier transforms of as many lines as a vector has lanes, so that no lane meets another.
//
// They work in place. The way forward leaves the frequencies in the order of `tables.places`, and
// the way back takes them so (Gentleman and Sande 1966; Cooley and Tukey 1965). Neither scales.
#pragma once
#include <algorithm>

#include "../math.cuh"
#include "spectra.cuh"

// The sign of the exponent.
constexpr int FORWARD = -1, BACKWARD = 1;

template <class T>
struct Complex {
  T real, imag;

  DEVICE Complex operator+(Complex other) const { return {real + other.real, imag + other.imag}; }
  DEVICE Complex operator-(Complex other) const { return {real - other.real, imag - other.imag}; }
  template <class Factor>
  DEVICE Complex operator*(Factor factor) const {
    return {real * factor, imag * factor};
  }
  template <class Part>
  DEVICE Complex operator*(Complex<Part> other) const {
    return {real * other.real - imag * other.imag, real * other.imag + imag * other.real};
  }
  DEVICE Complex conjugate() const { return {real, -imag}; }
};

template <class Real>
using ComplexLanes = Complex<Lanes<Real>>;

// Tables hold what the way forward needs. The way back takes the conjugates.
template <int SIGN, class Real>
DEVICE Complex<Real> look_up(const char* table, int index) {
  const Complex<Real> entry = ((const Complex<Real>*)table)[index];
  return SIGN == FORWARD ? entry : entry.conjugate();
}

template <int SIGN, class T>
DEVICE Complex<T> quarter_turned(Complex<T> z) {
  return SIGN > 0 ? Complex<T>{-z.imag, z.real} : Complex<T>{z.imag, -z.real};
}

// Transforms a few values in registers. Once the loops are unrolled, the sines are constants.
template <int SIGN, class Real, int RADIX>
DEVICE void butterfly(ComplexLanes<Real> (&values)[RADIX]) {
  if constexpr (RADIX == 2) {
    const ComplexLanes<Real> first = values[0];
    values[0] = first + values[1], values[1] = first - values[1];
  } else if constexpr (RADIX == 4) {
    const ComplexLanes<Real> evens = values[0] + values[2], odds = values[1] + values[3];
    const ComplexLanes<Real> cosines = values[0] - values[2];
    const ComplexLanes<Real> sines = quarter_turned<SIGN>(values[1] - values[3]);
    values[0] = evens + odds, values[1] = cosines + sines;
    values[2] = evens - odds, values[3] = cosines - sines;
  } else {  // opposite values share a cosine, and a sine but for its sign
    constexpr int HALF = RADIX / 2;
    auto cosine = [](int k) INLINE { return Real(__builtin_cos(2 * PI * k / RADIX)); };
    auto sine = [](int k) INLINE { return Real(__builtin_sin(2 * PI * k / RADIX)); };
    const ComplexLanes<Real> first = values[0];
    ComplexLanes<Real> sums[HALF + 1], steps[HALF + 1];
    UNROLL for (int j = 1; j <= HALF; ++j) {
      sums[j] = values[j] + values[RADIX - j], steps[j] = values[j] - values[RADIX - j];
      values[0] = values[0] + sums[j];
    }
    UNROLL for (int k = 1; k <= HALF; ++k) {
      ComplexLanes<Real> cosines = first + sums[1] * cosine(k), sines = steps[1] * sine(k);
      UNROLL for (int j = 2; j <= HALF; ++j)
        cosines = cosines + sums[j] * cosine(j * k), sines = sines + steps[j] * sine(j * k);
      values[k] = cosines + quarter_turned<SIGN>(sines);
      values[RADIX - k] = cosines - quarter_turned<SIGN>(sines);
    }
  }
}

// One stage over `count` values. It splits each `span` of them into RADIX shorter transforms on the
// way forward, and joins those on the way back.
template <int SIGN, class Real, int RADIX>
OUTLINED void run_stage(ComplexLanes<Real>* line, int count, int span,
                        const FourierTables& tables) {
  const int apart = span / RADIX, step = tables.padded / span;
  const char* roots = tables.roots;
  auto run = [=](ComplexLanes<Real>* first, auto twiddled) INLINE {
    ComplexLanes<Real> values[RADIX];
    UNROLL for (int k = 0; k < RADIX; ++k)
      values[k] = SIGN == BACKWARD && k ? twiddled(first[k * apart], k) : first[k * apart];
    butterfly<SIGN, Real>(values);
    UNROLL for (int k = 0; k < RADIX; ++k)
      first[k * apart] = SIGN == FORWARD && k ? twiddled(values[k], k) : values[k];
  };
  for (ComplexLanes<Real>* part = line; part < line + count; part += span) {
    run(part, [](ComplexLanes<Real> value, int) INLINE { return value; });
    for (int j = 1; j < apart; ++j) {
      run(part + j, [=](ComplexLanes<Real> value, int k)
                        INLINE { return value * look_up<SIGN, Real>(roots, j * k * step); });
    }
  }
}

// Runs the stages from `stage` inwards. A long line is split, so that its parts stay in the cache.
template <int SIGN, class Real>
void run_stages(ComplexLanes<Real>* line, int count, int span, const FourierTables& tables,
                int stage = 0) {
  constexpr int CACHED = (16 << 10) / sizeof *line;
  if (span == 1) return;
  const int radix = tables.radices[stage], part = span > CACHED ? span / radix : count;
  const auto run = radix == 2   ? run_stage<SIGN, Real, 2>
                   : radix == 3 ? run_stage<SIGN, Real, 3>
                   : radix == 4 ? run_stage<SIGN, Real, 4>
                   : radix == 5 ? run_stage<SIGN, Real, 5>
                                : run_stage<SIGN, Real, 7>;
  if (SIGN == FORWARD) run(line, count, span, tables);
  for (int start = 0; start < count; start += part)
    run_stages<SIGN, Real>(line + start, part, span / radix, tables, stage + 1);
  if (SIGN == BACKWARD) run(line, count, span, tables);
}

template <int SIGN, class Real>
void multiply(ComplexLanes<Real>* line, const char* table, int count) {
  for (int k = 0; k < count; ++k) line[k] = line[k] * look_up<SIGN, Real>(table, k);
}

// Transforms a line, which has room for `tables.padded` values.
template <int SIGN, class Real>
void transform(ComplexLanes<Real>* line, const FourierTables& tables) {
  const int length = tables.length, padded = tables.padded;
  if (!tables.chirp) return run_stages<SIGN, Real>(line, length, length, tables);
  multiply<SIGN, Real>(line, tables.chirp, length);
  std::fill(line + length, line + padded, ComplexLanes<Real>{});
  run_stages<FORWARD, Real>(line, padded, padded, tables);
  multiply<SIGN, Real>(line, tables.chirp_spectrum, padded);
  run_stages<BACKWARD, Real>(line, padded, padded, tables);
  multiply<SIGN, Real>(line, tables.chirp, length);
}
