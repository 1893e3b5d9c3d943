// Separable interpolation, with taps that are polynomials in the offset.
#pragma once
#include "tap_spans.cuh"

struct Interpolator {
  int taps, degree;    // one or two taps have degree 1
  double min_support;  // the share of |w| that must fall on valid pixels
  Weights weights;     // a polynomial for each tap, highest power first
};

// The taps for one offset in each lane. In both sums, read_row(i, pixels) fills in the pixels under
// row i of the taps.
template <int TAPS, class Real>
struct Interpolation {
  using Values = Lanes<Real>;
  static constexpr int BEFORE = TapSpans<TAPS, Real>::BEFORE;
  static constexpr Real HALF_WAY = 0.5 - 0x1p-30;  // see TIE_BREAK in primitives.py
  const Interpolator& interpolator;
  Values offset_y, offset_x, along_y[TAPS], along_x[TAPS];

  DEVICE Interpolation(const Interpolator& interpolator, Values offset_y, Values offset_x)
      : interpolator(interpolator), offset_y(offset_y), offset_x(offset_x) {
    const int degree = TAPS <= 2 ? 1 : interpolator.degree;
    UNROLL for (int j = 0; j < TAPS; ++j)
      along_y[j] = along_x[j] = splat(weight<Real>(interpolator.weights, j));
    UNROLL_IF_KNOWN for (int k = 1; k <= degree; ++k) {
      UNROLL for (int j = 0; j < TAPS; ++j) {
        const Real coefficient = weight<Real>(interpolator.weights, k * TAPS + j);
        along_y[j] = along_y[j] * offset_y + coefficient;
        along_x[j] = along_x[j] * offset_x + coefficient;
      }
    }
  }

  // Returns along_y[i]. A GPU cannot index its registers, so it compares instead.
  DEVICE Values row_weight(int i) const {
    if constexpr (LANES<Real> > 1) return along_y[i];
    Values tap = along_y[0];
    UNROLL for (int k = 1; k < TAPS; ++k)
      tap = k == i ? along_y[k] : tap;
    return tap;
  }

  // Returns the weighted sum, which is not finite if any pixel is missing.
  template <class ReadRow>
  DEVICE Values plain_sum(ReadRow read_row) const {
    Values sum = {};
    for (int i = 0; i < TAPS; ++i) {
      Values pixels[TAPS];
      read_row(i, pixels);
      Values row = along_x[0] * pixels[0];
      UNROLL for (int j = 1; j < TAPS; ++j)
        row += along_x[j] * pixels[j];
      sum += row_weight(i) * row;
    }
    return sum;
  }

  // Applies the rule of linear/normalised.cuh, with the nearest pixel as the centre.
  template <class ReadRow>
  DEVICE Values sum_around_missing(ReadRow read_row) const {
    const Values zero = {}, before = splat<Real>(BEFORE);
    const Values nearest_i = offset_y >= HALF_WAY ? before + 1 : before;
    Values sum = {}, magnitudes = {}, support = {}, lost = {}, total = {}, centre = {};
    ROLLED for (int i = 0; i < TAPS; ++i) {
      Values pixels[TAPS];
      read_row(i, pixels);
      const Values nearest = offset_x >= HALF_WAY ? pixels[TAPS / 2] : pixels[BEFORE];
      centre = nearest_i == Real(i) ? nearest : centre;
      const Values row = row_weight(i);
      UNROLL for (int j = 0; j < TAPS; ++j) {
        const auto is_valid = pixels[j] - pixels[j] == 0;
        const Values w = row * along_x[j], size = magnitude(w), value = is_valid ? pixels[j] : zero;
        sum += w * value, magnitudes += size * value, total += size;
        support += is_valid ? size : zero;
        lost += is_valid ? zero : w;
      }
    }
    const Real min_support = interpolator.min_support;
    return (centre - centre == 0) & (support >= min_support * total)
               ? sum + magnitudes / support * lost
               : splat<Real>(MISSING);
  }
};
