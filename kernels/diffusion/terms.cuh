// The terms of div(D grad u) on a 2-D tile (Scharr 2000, chapter 9).
#pragma once
#include "tensor.cuh"

struct DiffusionSlots {
  Slot pixels;     // with a halo of 2
  Slot work[2];    // with the ring, as is the next;
  Slot isotropic;  // with one band, these three may take the place of the tensor
  Slot calm;       // with a halo of 2 along y
  Slot change;
};

// Each term has a stage that prepares it, and a function that then gives its value at a pixel.
template <class Real>
class DiffusionTerms {
  using V = Lanes<Real>;
  Tile& tile;
  Plane<Real> flux_y, flux_x, isotropic, calm;

  // Returns the flow from the four nearest neighbours. Each link has the mean weight of its ends.
  template <class Down, class Across>
  DEVICE static V axial(Plane<Real> u, int y, int x, Down down, Across across) {
    V sum = {};
    UNROLL for (int k = -1; k <= 1; k += 2) {
      sum += (down(y + k, x) + down(y, x)) * towards(u, y, x, k, 0);
      sum += (across(y, x + k) + across(y, x)) * towards(u, y, x, 0, k);
    }
    return sum * Real(0.5);
  }

  template <class Weight>
  DEVICE static V diagonal(Plane<Real> u, int y, int x, Weight weight) {
    V sum = {};
    UNROLL for (int dy = -1; dy <= 1; dy += 2) {
      UNROLL for (int dx = -1; dx <= 1; dx += 2)
        sum += weight(dy, dx) * towards(u, y, x, dy, dx);
    }
    return sum * Real(0.25);
  }

  template <class Term>
  DEVICE void set_change(Term term) const {
    const Plane<Real> sum = change;
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE { sum.set(y, x, term(y, x)); });
  }

  // A negative diagonal weight needs the axial ones beside it, so yx is left out around a hole.
  DEVICE Plane<Real> clear_of_missing(Plane<Real> yx) const {
    const Plane<Real> u = pixels, clear = flux_y;
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      auto row = [&](int i) INLINE { return u(i, x - 1) + u(i, x) + u(i, x + 1); };
      clear.set(y, x, if_finite(row(y - 1) + row(y) + row(y + 1), yx(y, x)));
    });
    return clear;
  }

 public:
  Plane<Real> pixels, change;

  DEVICE DiffusionTerms(Tile& tile, const DiffusionSlots& slots)
      : tile(tile),
        flux_y(tile.plane<Real>(slots.work[0]).from(1, 1)),
        flux_x(tile.plane<Real>(slots.work[1]).from(1, 1)),
        isotropic(tile.plane<Real>(slots.isotropic).from(1, 1)),
        calm(tile.plane<Real>(slots.calm).from(2, 0)),
        pixels(tile.plane<Real>(slots.pixels).from(2, 2)),
        change(tile.plane<Real>(slots.change)) {}

  DEVICE void fetch_pixels(const Source& source, int band) const {
    fetch(tile, source, {band, -2, -2, tile.height + 4, tile.width + 4}, pixels.from(-2, -2));
  }

  // The split scheme keeps the isotropic part out of the flux.
  template <bool SPLITS>
  DEVICE void prepare_flux(Diffusivities<Real> d) const {
    const Plane<Real> down = flux_y, across = flux_x, smaller = isotropic;
    auto body = [=](int i, int j, Slope<Real> g) INLINE {
      const int y = i - 1, x = j - 1;
      Flux<Real> flux = d.flux(y, x, g, SPLITS);
      if (SPLITS)
        smaller.set(y, x, flux.isotropic);
      else
        flux.y += flux.isotropic * g.y, flux.x += flux.isotropic * g.x;
      down.set(y, x, flux.y), across.set(y, x, flux.x);
    };
    stage_slopes(pixels.from(-1, -1), tile.height + 2, tile.width + 2, body);
  }
  DEVICE V optimal(int y, int x) const { return scharr_y(flux_y, y, x) + scharr_x(flux_x, y, x); }
  DEVICE V split(int y, int x) const {
    return optimal(y, x) + axial(pixels, y, x, isotropic, isotropic);
  }

  // The next two leave their values in `change`.
  DEVICE void prepare_standard(TensorPlanes<Real> d, bool diagonals_only) const {
    const Plane<Real> u = pixels, yx = clear_of_missing(d.yx);
    set_change([=](int y, int x) INLINE {
      const V sum = diagonal(u, y, x, [&](int dy, int dx) INLINE {
        return (yx(y, x + dx) + yx(y + dy, x)) * Real(dy * dx);
      });
      return diagonals_only ? sum : sum + axial(u, y, x, d.yy, d.xx);
    });
  }

  DEVICE void prepare_nonnegative(TensorPlanes<Real> d) const {
    const Plane<Real> u = pixels, yx = clear_of_missing(d.yx);
    set_change([=](int y, int x) INLINE {
      auto down = [&](int i, int j) INLINE { return d.yy(i, j) - magnitude(yx(i, j)); };
      auto across = [&](int i, int j) INLINE { return d.xx(i, j) - magnitude(yx(i, j)); };
      return axial(u, y, x, down, across) + diagonal(u, y, x, [&](int dy, int dx) INLINE {
               const V here = yx(y, x), there = yx(y + dy, x + dx);
               return magnitude(here) + magnitude(there) + (here + there) * Real(dy * dx);
             });
    });
  }

  // The optimal scheme is blind to a checkerboard. Damping pulls the image towards a lowpass of
  // itself, which has none.
  DEVICE void prepare_damping() const {
    const Plane<Real> u = pixels.from(-2, 0), rows = calm.from(-2, 0);
    stage<Real>(tile.height + 4, tile.width,
                [=](int y, int x) INLINE { rows.set(y, x, u(y, x) - zigzag_x(u, y, x)); });
  }
  DEVICE V damping(int y, int x) const { return calm(y, x) - pixels(y, x) - zigzag_y(calm, y, x); }
};
