// Applies the 3 x 3 or 5 x 5 masks of a gradient, a Hessian or a Laplacian, all in one stage. With
// so few taps, passes through scratch would cost more than the arithmetic, so the sums along x stay
// in registers.
#pragma once
#include "bank.cuh"

enum class ShortBank { None, Gradient3, Gradient5, Hessian3, Hessian5, Laplace3, Laplace5 };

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

// Calls body(y, x, responses) with the responses to COUNT masks that differentiate ORDER times: the
// first along y alone, the last along x alone, and any other once along each. The result at a
// missing pixel may be a number, since taps of 0 are skipped; `refit` makes it NaN.
template <int ORDER, int COUNT, int RADIUS, class Real, class Body>
OUTLINED void stage_short_bank(Tile& tile, Plane<Real> pixels, const Weights& weights,
                               const BankMask* masks, Body body) {
  using V = Lanes<Real>;
  MirroredTaps<RADIUS, Real> along_y[COUNT], along_x[COUNT];
  UNROLL for (int n = 0; n < COUNT; ++n)
    along_y[n].read(weights, masks[n].y), along_x[n].read(weights, masks[n].x);

  stage_runs<Axis::Y, Real>(tile, tile.height, tile.width, [&](int top, int left) INLINE {
    ROLLED for (int x = left; x < left + RUN_BREADTH * LANES<Real>; x += LANES<Real>) {
      V rows[COUNT][RUN_HEIGHT + 2 * RADIUS];
      UNROLL for (int i = 0; i < RUN_HEIGHT + 2 * RADIUS; ++i) {
        V line[2 * RADIUS + 1], responses[COUNT];
        UNROLL for (int k = 0; k <= 2 * RADIUS; ++k)
          line[k] = load_once(pixels.at(top + i - RADIUS, x) + k - RADIUS);
        UNROLL for (int n = 0; n < COUNT; ++n) {
          const int order_x = n * ORDER / (COUNT - 1);
          rows[n][i] = along_x[n](order_x, line + RADIUS);
          if (i >= 2 * RADIUS) responses[n] = along_y[n](ORDER - order_x, rows[n] + i - RADIUS);
        }
        if (i >= 2 * RADIUS) body(top + i - 2 * RADIUS, x, responses);
      }
    }
  });
}

// Puts each response into the plane results(n).
template <int ORDER, int RADIUS, int COUNT = ORDER + 1, class Real, class Results>
DEVICE void apply_short_bank(Tile& tile, Plane<Real> pixels, Results results,
                             const Weights& weights, const BankMask* masks) {
  Plane<Real> to[COUNT];
  UNROLL for (int n = 0; n < COUNT; ++n)
    to[n] = results(n);
  auto save = [=](int y, int x, const Lanes<Real>* responses) INLINE {
    UNROLL for (int n = 0; n < COUNT; ++n)
      to[n].set(y, x, responses[n]);
  };
  stage_short_bank<ORDER, COUNT, RADIUS>(tile, pixels, weights, masks, save);
}
