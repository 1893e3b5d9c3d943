// The arithmetic of range_filter.cu. All rules sum differences from the window's centre, so that an
// offset in the data costs no precision and a constant stays exact.
#pragma once
#include "../runtime/order.cuh"

// The differences between two pixels, in the image and in its guide.
template <bool GUIDED, bool HAS_MISSING, class Real>
struct RangeStep {
  using V = Lanes<Real>;
  V difference, guiding;

  // Returns the step from zero to a pixel, which holds the pixel's own values.
  DEVICE static RangeStep to(const Real* values, const Real* guide, Offset at) {
    return {load(values + at), load((GUIDED ? guide : values) + at)};
  }
  DEVICE RangeStep operator-(RangeStep from) const {
    return {difference - from.difference, guiding - from.guiding};
  }

  DEVICE bool has_valid() const { return !HAS_MISSING || any(difference == difference); }

  // Returns the term, or 0 if either pixel is missing.
  DEVICE V kept(V term) const {
    if constexpr (HAS_MISSING)
      term = (difference == difference) & (guiding == guiding) ? term : V{};
    return term;
  }
};

// Each rule keeps the sums of one pixel. `add` takes a RangeStep to a neighbour.

// The bilateral filter. A neighbour has the weight 2^(spatial - (scale * d)^2), where d is its
// difference in the guide.
template <class Real>
struct BilateralSums {
  using V = Lanes<Real>;
  Real scale;
  V sum = {}, total = {};

  template <class Step>
  DEVICE void share(BilateralSums& neighbour, Step step, Real spatial) {
    const V distance = step.guiding * scale, term = step.kept(step.difference);
    const V weight = step.kept(two_to_the(spatial - distance * distance));
    sum += weight * term, total += weight;
    neighbour.sum -= weight * term, neighbour.total += weight;
  }
  template <class Step>
  DEVICE void add(Step step, Real spatial) {
    BilateralSums ignored{scale};
    share(ignored, step, spatial);
  }
  DEVICE V result(V centre, Real) const { return centre + sum / total; }
};

// A high-pass that ignores differences of up to `width`.
template <class Real>
struct DeadZoneSums {
  using V = Lanes<Real>;
  Real width;
  V sum = {}, total = {};

  template <class Step>
  DEVICE void add(Step step, Real weight) {
    sum -= weight * (magnitude(step.difference) > width ? step.difference : V{});
    total += step.kept(splat(weight));
  }
  DEVICE V result(V, Real) const { return sum / total; }
};

// Keeps the share of a pixel's deviation from the mean that speckle does not explain. `noise` is
// the speckle's variance at a signal of 1. All cells have the same weight.
template <class Real>
struct LeeSums {
  using V = Lanes<Real>;
  Real noise;
  V sum = {}, squares = {}, count = {};

  template <class Step>
  DEVICE void add(Step step, Real) {
    const V term = step.kept(step.difference);
    sum += term, squares += term * term, count += step.kept(splat<Real>(1));
  }
  DEVICE V result(V centre, Real zero) const {
    const V share = 1 / count, shift = sum * share;
    const V mean = centre + shift, signal = (centre - zero) + shift;
    const V variance = squares * share - shift * shift, speckle = noise * signal * signal;
    return variance > speckle ? centre + shift * (speckle / variance) : mean;
  }
};

// Adds the step from a pixel to itself, for which the bilateral filter needs no exponential.
template <class Sums, class Step, class Real>
DEVICE void add_centre(Sums& sums, Step step, Real weight) {
  sums.add(step, weight);
}
template <class Step, class Real>
DEVICE void add_centre(BilateralSums<Real>& sums, Step step, Real) {
  sums.total += step.kept(splat<Real>(1));
}
