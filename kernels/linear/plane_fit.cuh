// The rule for missing pixels of derivatives and band filters: under the mask, each counts as the
// plane that fits the valid pixels around the mask's centre. `correlate_fitted` in
// gpufilt/operators/linear/primitives.py gives the formula.
#pragma once
#include "../runtime/tile.cuh"

// The valid pixels fix no slope along an axis if their variance along it is below the first limit,
// in square pixels. They fix no plane if the determinant of their correlation matrix is below the
// second: they then lie nearly on a slanted line.
constexpr double MIN_SPREAD = 1e-4, MIN_DETERMINANT = 1e-4;
constexpr double HEADROOM = 1e4;

struct FitAxis {
  Index first, count;  // the window's taps, among the kernel's weights
  Index reach;         // of the longest mask
  Index margin;        // by which the source has been extended already, at each end
  bool folds;          // a pixel beyond an edge lies at the place of the one that it repeats
};

struct PlaneFit {
  FitAxis axes[3];
  Border border;
  bool skips_outside;  // the outside is a constant, which says nothing about the plane
  Slot places;
};

DEVICE Offset length_of(const Source& source, int axis) {
  return axis == 0 ? source.depth : axis == 1 ? source.height : source.width;
}

// Returns the coordinate that the plane has for position i of the source along an axis.
DEVICE Offset place_of(const PlaneFit& fit, const Source& source, int axis, Offset i) {
  const int margin = fit.axes[axis].margin;
  if (!fit.axes[axis].folds) return i - margin;
  return extend(i - margin, length_of(source, axis) - 2 * margin, fit.border);
}

// Returns whether the pixels at position i along an axis take part in the fit.
DEVICE bool is_fitted(const PlaneFit& fit, const Source& source, int axis, Offset i) {
  const int margin = fit.axes[axis].margin;
  return !fit.skips_outside || (i >= margin && i < length_of(source, axis) - margin);
}

// The plane level + the sum of slopes[i] u[i], at the coordinates u.
template <int AXES, class Real, class V = Lanes<Real>>
struct FittedPlane {
  V level, slopes[AXES];
};

// The normal equations of the plane. With the window's weights g, these are the sums of g, g u,
// g u u' (the upper triangle), g f and g f u over the valid pixels f.
template <int AXES, class Real, class V = Lanes<Real>>
struct PlaneSums {
  V support = {}, first[AXES] = {}, second[AXES][AXES] = {}, level = {}, tilt[AXES] = {};

  // Returns the plane, by Gaussian elimination, which uses up the sums.
  DEVICE FittedPlane<AXES, Real, V> solve() {
    const V zero = {}, share = support > zero ? 1 / support : zero, mean = level * share;
    V centroid[AXES], spread[AXES];
    UNROLL for (int i = 0; i < AXES; ++i) {
      centroid[i] = first[i] * share;
      tilt[i] = tilt[i] * share - centroid[i] * mean;
      UNROLL for (int j = i; j < AXES; ++j)
        second[i][j] = (second[i][j] - centroid[i] * first[j]) * share;
      // An axis that has no slope is given so large a variance that it drops out.
      spread[i] = second[i][i] = second[i][i] > Real(MIN_SPREAD) ? second[i][i] : zero + Real(1e30);
    }

    V determinant = zero + 1;
    UNROLL for (int i = 0; i < AXES; ++i) {
      if (i) determinant *= second[i][i] > zero ? second[i][i] / spread[i] : zero;
      const V inverse = 1 / second[i][i];
      UNROLL for (int j = i + 1; j < AXES; ++j) {
        const V factor = second[i][j] * inverse;
        tilt[j] -= factor * tilt[i];
        UNROLL for (int k = j; k < AXES; ++k)
          second[j][k] -= factor * second[i][k];
        second[i][j] = factor;
      }
      tilt[i] *= inverse;
    }
    FittedPlane<AXES, Real, V> plane{mean, {}};
    UNROLL for (int i = AXES - 1; i >= 0; --i) {
      UNROLL for (int j = i + 1; j < AXES; ++j)
        tilt[i] -= second[i][j] * tilt[j];
      determinant += 0 * (tilt[i] * Real(HEADROOM));  // NaN, if the plane might overflow
    }
    UNROLL for (int i = 0; i < AXES; ++i) {
      plane.slopes[i] = determinant > Real(MIN_DETERMINANT) ? tilt[i] : zero;
      plane.level -= plane.slopes[i] * centroid[i];
    }
    return plane;
  }
};
