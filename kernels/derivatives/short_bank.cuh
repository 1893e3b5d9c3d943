// Applies the 3 x 3 or 5 x 5 masks of a gradient or a Hessian, all in one stage. With so few taps,
// passes through scratch would cost more than the arithmetic, so the sums along x stay in
// registers.
#pragma once
#include "bank.cuh"

enum class ShortBank { None, Gradient3, Gradient5, Hessian5 };

// A smoother or a derivative, whose taps mirror each other. Derivatives are sums of differences,
// and so exactly zero on a flat field.
template <int RADIUS, class Real>
struct MirroredTaps {
  Lanes<Real> half[RADIUS + 1];  // from the centre outwards

  DEVICE void read(const Weights& weights, MaskAxis axis) {
    UNROLL for (int k = 0; k <= RADIUS; ++k)
      half[k] = splat(weight<Real>(weights, axis.first + RADIUS + k));
  }

  DEVICE Lanes<Real> operator()(int order, const Lanes<Real>* centre) const {
    auto pair = [=](int k) INLINE {
      if (order == 1) return centre[k] - centre[-k];
      return order == 0 ? centre[k] + centre[-k] : (centre[k] + centre[-k]) - 2 * *centre;
    };
    Lanes<Real> sum = half[1] * pair(1);
    UNROLL for (int k = 2; k <= RADIUS; ++k)
      sum += half[k] * pair(k);
    return order == 0 ? sum + half[0] * *centre : sum;
  }
};

// Applies ORDER + 1 masks, of which mask n differentiates n times along x and ORDER - n times along
// y. Taps of 0 are skipped, so the result at a missing pixel becomes NaN only in `refit`.
template <int ORDER, int RADIUS, class Real, class Results>
OUTLINED void apply_short_bank(Tile& tile, Plane<Real> pixels, Results results,
                               const Weights& weights, const BankMask* masks) {
  using V = Lanes<Real>;
  MirroredTaps<RADIUS, Real> along_y[ORDER + 1], along_x[ORDER + 1];
  Plane<Real> to[ORDER + 1];
  UNROLL for (int n = 0; n <= ORDER; ++n)
    along_y[n].read(weights, masks[n].y), along_x[n].read(weights, masks[n].x), to[n] = results(n);

  stage_runs<Axis::Y, Real>(tile, tile.height, tile.width, [&](int top, int left) INLINE {
    ROLLED for (int x = left; x < left + RUN_BREADTH * LANES<Real>; x += LANES<Real>) {
      V rows[ORDER + 1][RUN_HEIGHT + 2 * RADIUS];
      UNROLL for (int i = 0; i < RUN_HEIGHT + 2 * RADIUS; ++i) {
        V line[2 * RADIUS + 1];
        UNROLL for (int k = 0; k <= 2 * RADIUS; ++k)
          line[k] = load_once(pixels.at(top + i - RADIUS, x) + k - RADIUS);
        UNROLL for (int n = 0; n <= ORDER; ++n) {
          rows[n][i] = along_x[n](n, line + RADIUS);
          if (i >= 2 * RADIUS)
            to[n].set(top + i - 2 * RADIUS, x, along_y[n](ORDER - n, rows[n] + i - RADIUS));
        }
      }
    }
  });
}
