// Applies the rule of plane_fit.cuh to a separable mask within one tile: first along the rows, and
// then across them. It sums only differences between pixels. So an offset in the data costs no
// precision, and a flat field has a gradient of exactly 0, which rounding would give a direction.
#pragma once
#include "../runtime/gather.cuh"
#include "plane_fit.cuh"

// The taps of a mask along one axis: `count` of the kernel's weights, starting at `first`.
struct MaskAxis {
  int first, count;
  bool is_centred;  // see runtime/slide.cuh
};

// A separable mask, whose weights add up to `total`. In 2-D, `z` is the single tap 1.
struct BankMask {
  MaskAxis z, y, x;
  double total;
};

// The sums along one row, whose values are measured from `origin`, one of its valid pixels. Five
// are the window's, as in PlaneSums. With the mask's taps w, `values` sums w f and `kept` sums w
// over the valid pixels, and `lost_first` sums w u over the missing ones.
template <class Real>
struct RowSums {
  Lanes<Real> origin, support, first, second, level, tilt, values, kept, lost_first;
};

constexpr int ROW_SUMS = 9;

// A plane that is cut into strips, one for each member of RowSums.
template <class Real>
struct RowStrips {
  Plane<Real> plane;
  int width;

  DEVICE explicit RowStrips(Plane<Real> plane)
      : plane(plane), width(plane.stride / (ROW_SUMS * LANES<Real>)*LANES<Real>) {}

  DEVICE RowSums<Real> operator()(int y, int x) const {
    auto at = [&](int strip) INLINE { return plane(y, x + strip * width); };
    return {at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7), at(8)};
  }
  DEVICE void set(int y, int x, const RowSums<Real>& row) const {
    auto put = [&](int strip, Lanes<Real> sum) INLINE { plane.set(y, x + strip * width, sum); };
    put(0, row.origin), put(1, row.support), put(2, row.first), put(3, row.second);
    put(4, row.level), put(5, row.tilt), put(6, row.values), put(7, row.kept);
    put(8, row.lost_first);
  }
};

// One mask and the fit, on one tile. AXES is 2 or 3.
//
// The first row of the plane `places` holds the place of each position in the tile and its halo, in
// one table for each axis. The second row holds 1 where a position takes part in the fit.
template <int AXES, class Real>
struct Refit {
  using V = Lanes<Real>;
  static constexpr int Z = 0, Y = 1, X = 2, LAST = AXES - 1;

  const Tile& tile;
  const PlaneFit& fit;
  const Weights& weights;
  const BankMask& mask;

  DEVICE int reach(int axis) const { return fit.axes[axis].reach; }

  // Returns the table of an axis, from the tile's first position on.
  DEVICE Real* places(int axis) const {
    const int before =
        (axis < X ? tile.width + 2 * reach(X) : 0) + (axis < Y ? tile.height + 2 * reach(Y) : 0);
    return tile.plane<Real>(fit.places).data + before + reach(axis);
  }
  DEVICE Real* shares(int axis) const { return places(axis) + fit.places.stride; }

  // Fills the tables. The tile's first pixel is at (top, left) from its corner in the source.
  DEVICE void locate(const Source& source, int top = 0, int left = 0) const {
    ROLLED for (int axis = 3 - AXES; axis < 3; ++axis) {
      const Offset start = axis == Z ? tile.z : axis == Y ? tile.y + top : tile.x + left;
      const int length = axis == Z ? 1 : axis == Y ? tile.height : tile.width;
      stage_pixels(1, length + 2 * reach(axis), [&](int, int i) INLINE {
        i -= reach(axis);
        places(axis)[i] =
            int(place_of(fit, source, axis, start + i) - place_of(fit, source, axis, start));
        shares(axis)[i] = is_fitted(fit, source, axis, start + i);
      });
    }
  }

  // Returns the tap at k from the centre of a mask or of the window, which is 0 beyond its ends.
  template <class Taps>
  DEVICE Real tap(const Taps& taps, int k) const {
    k += taps.count / 2;
    return unsigned(k) < unsigned(taps.count) ? weight<Real>(weights, taps.first + k) : 0;
  }

  // Returns the sums along the row through `centre`, which points to the tile's column x.
  DEVICE RowSums<Real> sum_row(const Real* centre, int x) const {
    const Real *along = places(X) + x, *share = shares(X) + x;
    const V zero = {}, own = load(along);
    RowSums<Real> row = {};
    row.origin = load(centre);
    ROLLED for (int last = reach(X), k = -last; k <= last; ++k) {
      const V pixel = load(centre + k), u = load(along + k) - own, w = splat(tap(mask.x, k));
      row.origin = row.origin == row.origin ? row.origin : pixel;
      const V value = pixel == pixel ? pixel - row.origin : zero, kept = pixel == pixel ? w : zero;
      const V g = pixel == pixel ? tap(fit.axes[X], k) * load(share + k) : zero, gu = g * u;
      row.support += g, row.first += gu, row.second += gu * u;
      row.level += g * value, row.tilt += gu * value;
      row.values += w * value, row.kept += kept, row.lost_first += (w - kept) * u;
    }
    return row;
  }

  // Recomputes the results that a missing pixel has turned into NaN, in `width` columns.
  // row_at(z, y, x) gives the RowSums of a row, which may lie in the halo.
  template <class RowAt>
  DEVICE void join_rows(RowAt row_at, Plane<Real> centres, Plane<Real> result, int width) const {
    Real row_total = 0;
    ROLLED for (int last = reach(X), k = -last; k <= last; ++k)
      row_total += tap(mask.x, k);

    stage<Real>(tile.height, width, [&](int y, int x) INLINE {
      const V zero = {}, centre = centres(y, x), plain = result(y, x) + 0 * centre;
      if (are_finite<Real>(centre == centre ? plain : zero)) return result.set(y, x, plain);

      // Calls add(row, step, g, w, u) for each row. It lies at the offsets u, where the window and
      // the mask have the taps g and w, and its origin is `step` above the centre pixel.
      auto each_row = [&](auto add) INLINE {
        ROLLED for (int depth = AXES == 3 ? reach(Z) : 0, z = -depth; z <= depth; ++z) {
          ROLLED for (int last = reach(Y), k = -last; k <= last; ++k) {
            Real g = tap(fit.axes[Y], k) * shares(Y)[y + k], w = tap(mask.y, k), u[LAST];
            u[LAST - 1] = places(Y)[y + k] - places(Y)[y];
            if constexpr (AXES == 3)
              g *= tap(fit.axes[Z], z) * shares(Z)[z], w *= tap(mask.z, z), u[0] = places(Z)[z];
            const RowSums<Real> row = row_at(z, y + k, x);
            add(row, row.origin == row.origin ? row.origin - centre : zero, g, w, u);
          }
        }
      };

      // The window and the mask take turns, since together they would need too many registers.
      PlaneSums<AXES, Real> sums;
      each_row([&](const RowSums<Real>& row, V step, Real g, Real, const Real* u) INLINE {
        const V support = g * row.support, first = g * row.first;
        const V level = g * row.level + step * support;
        sums.support += support, sums.first[LAST] += first, sums.level += level;
        sums.second[LAST][LAST] += g * row.second, sums.tilt[LAST] += g * row.tilt + step * first;
        UNROLL for (int i = 0; i < LAST; ++i) {
          sums.first[i] += u[i] * support, sums.tilt[i] += u[i] * level;
          UNROLL for (int j = i; j < AXES; ++j)
            sums.second[i][j] += u[i] * (j < LAST ? u[j] * support : first);
        }
      });
      const FittedPlane<AXES, Real> plane = sums.solve();
      V filtered = {};
      each_row([&](const RowSums<Real>& row, V step, Real, Real w, const Real* u) INLINE {
        V level = plane.level;
        UNROLL for (int i = 0; i < LAST; ++i)
          level += plane.slopes[i] * u[i];
        const V filling = level * (row_total - row.kept) + plane.slopes[LAST] * row.lost_first;
        filtered += w * (row.values + step * row.kept + filling);
      });
      result.set(y, x, plain == plain ? plain : filtered + centre * Real(mask.total));
    });
  }
};
