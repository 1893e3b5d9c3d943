// The rule of plane_fit.cuh for filters that take several launches or transforms.
//
// Each sum that it needs is a linear filter of one image, a term: the first kernel makes the terms,
// and the second joins them once they are filtered. A term cannot know the offsets from each pixel,
// so it has the places from the `origin` of its block. Sums of those cancel in their leading
// digits, which is why both kernels work in double.
#include "../runtime/gather.cuh"
#include "plane_fit.cuh"

// The weight of a window without valid or without missing pixels, give or take a transform's noise.
constexpr double NO_SUPPORT = 1e-14, FULL_SUPPORT = 1 - 1e-12;

enum class PlaneView { Values, Valid, Missing, FittedValues, Fitted };

// Writes a view of the source times up to two of its places. A missing pixel gives 0 unless the
// view is Missing, and the Fitted views also give 0 for pixels that take no part in the fit.
struct PlaneTerm {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  PlaneFit fit;
  Offset origin[3];
  PlaneView view;
  int powers[3];       // of the place along each axis
  int* missing_found;  // if present, the launch only raises this flag at a missing pixel
  Slot values;
};

template <class Real>
DEVICE void plane_term(Tile& tile, const PlaneTerm& args) {
  const Plane<Real> values = tile.plane<Real>(args.values),
                    factors = tile.plane<Real>(args.fit.places);
  const PlaneView view = args.view;
  const bool is_value = view == PlaneView::Values || view == PlaneView::FittedValues;
  const Reading<Real> reading{Real(view == PlaneView::Missing), is_value,
                              Real(view != PlaneView::Missing)};
  const Window window{args.z, args.y, args.x, tile.rows, tile.columns};
  const bool has_missing = fetch(tile, args.source, window, values, reading);
  if (args.missing_found) return has_missing ? raise_flag(args.missing_found) : void();

  auto factor = [&](int axis, Offset i) INLINE {
    const Real place = place_of(args.fit, args.source, axis, i) - args.origin[axis];
    if (view >= PlaneView::FittedValues && !is_fitted(args.fit, args.source, axis, i)) return 0.;
    return args.powers[axis] == 0 ? 1 : args.powers[axis] == 1 ? place : place * place;
  };
  stage_pixels(1, tile.width, [&](int, int x) INLINE {
    *factors.at(0, x) = factor(0, tile.z + args.z) * factor(2, tile.x + args.x + x);
  });
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    values.set(y, x, values(y, x) * factors(0, x) * factor(1, tile.y + args.y + y));
  });
  emit(tile, values, args.target);
}

// The terms under the window are named as in PlaneSums. Under the mask w, `values` sums w f over
// the valid pixels, and `lost` and `lost_first` sum w and w u over the missing ones. The terms of
// an axis that is not fitted are absent.
struct PlaneJoin {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  PlaneFit fit;
  Offset origin[3];
  Array support, first[3], second[9], level, tilt[3], values, lost, lost_first[3];
  // If the outside is missing, `lost` and `lost_first` hold the sums over the valid pixels. They
  // are then taken from these sums over the whole mask, of w and of w u.
  bool holds_kept;
  double total, moments[3];
  Source plain;  // if present, the results of the pixels whose weight on missing ones is negligible
  double negligible;
  Source addend;  // as in normalised.cuh
  double gain, addend_gain;
  Slot result, centres, addends;
};

template <class Real>
DEVICE void plane_join(Tile& tile, const PlaneJoin& args) {
  const bool has_plain = args.plain.pixels.data, has_addend = args.addend.pixels.data;
  const Plane<Real> result = tile.plane<Real>(args.result),
                    centres = tile.plane<Real>(args.centres);
  const Plane<Real> addends = tile.plane<Real>(args.addends);
  const Window own{0, 0, 0, tile.rows, tile.columns};
  fetch(tile, args.source, {args.z, args.y, args.x, tile.rows, tile.columns}, centres);
  if (has_plain) fetch(tile, args.plain, own, result);
  if (has_addend) fetch(tile, args.addend, own, addends);

  stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
    auto term = [&](const Array& array) INLINE {
      return array.data ? *(const Real*)address(array, tile.batch, tile.z, tile.y + y, tile.x + x)
                        : 0;
    };
    Real& filtered = *result.at(y, x);
    const Real centre = *centres.at(y, x);
    if (centre != centre) return void(filtered = centre);
    const Real support = term(args.support);
    const Real lost = args.holds_kept ? args.total - term(args.lost) : term(args.lost);
    if (has_plain && support > FULL_SUPPORT && fabs(lost) < args.negligible) return;

    filtered = term(args.values);
    if (support > NO_SUPPORT) {
      PlaneSums<3, Real, Real> sums;
      sums.support = support, sums.level = term(args.level);
      UNROLL for (int i = 0; i < 3; ++i) {
        sums.first[i] = term(args.first[i]), sums.tilt[i] = term(args.tilt[i]);
        UNROLL for (int j = i; j < 3; ++j)
          sums.second[i][j] = term(args.second[3 * i + j]);
      }
      const auto plane = sums.solve();
      const Offset at[] = {tile.z + args.z, tile.y + args.y + y, tile.x + args.x + x};
      filtered += plane.level * lost;
      UNROLL for (int i = 0; i < 3; ++i) {
        Real lost_first = term(args.lost_first[i]);
        if (args.holds_kept)
          lost_first = args.total * (at[i] - args.origin[i]) + args.moments[i] - lost_first;
        filtered += plane.slopes[i] * lost_first;
      }
    } else {  // only a pixel in the margin of a constant border has no weight in its own window
      filtered += centre * lost;
    }
    if (has_addend) filtered = filtered * args.gain + *addends.at(y, x) * args.addend_gain;
  });
  emit(tile, result, args.target);
}

KERNEL(plane_term, PlaneTerm, double)
KERNEL(plane_join, PlaneJoin, double)
