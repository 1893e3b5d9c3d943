// The terms of div(D grad u) on a 2-D tile (Scharr 2000, chapter 9).
#pragma once
#include "tensor.cuh"

struct DiffusionSlots {
  Slot pixels;     // with a halo of 2
  Slot isotropic;  // with the ring, as are the next
  Slot work[2];
  Slot change;
};

template <class Real>
class DiffusionTerms {
  using V = Lanes<Real>;
  Tile& tile;
  const TensorSlots& entries;
  const DiffusionSlots& slots;

  DEVICE Plane<Real> ringed(Slot slot) const { return tile.plane<Real>(slot).from(1, 1); }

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
  DEVICE void start_with(Term term) const {
    const Plane<Real> sum = change();
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE { sum.set(y, x, term(y, x)); });
  }

  // A negative diagonal weight needs the axial ones beside it, so yx is left out around a hole.
  DEVICE Plane<Real> yx_clear_of_missing() const {
    const Plane<Real> u = pixels(), yx = ringed(entries.yx), clear = ringed(slots.work[0]);
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      auto row = [&](int i) INLINE { return u(i, x - 1) + u(i, x) + u(i, x + 1); };
      clear.set(y, x, if_finite(row(y - 1) + row(y) + row(y + 1), yx(y, x)));
    });
    return clear;
  }

 public:
  DEVICE DiffusionTerms(Tile& tile, const TensorSlots& entries, const DiffusionSlots& slots)
      : tile(tile), entries(entries), slots(slots) {}

  DEVICE Plane<Real> pixels() const { return tile.plane<Real>(slots.pixels).from(2, 2); }
  DEVICE Plane<Real> change() const { return tile.plane<Real>(slots.change); }

  DEVICE void fetch_pixels(const Source& source, int band) const {
    fetch(tile, source, {band, -2, -2, tile.rows + 4, tile.columns + 4}, pixels().from(-2, -2));
  }

  // Moves the smaller eigenvalue out of the tensor, for add_isotropic.
  DEVICE void split_tensor() const {
    const TensorPlanes<Real> d(tile, entries);
    const Plane<Real> isotropic = ringed(slots.isotropic);
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const V yy = d.yy(y, x), yx = d.yx(y, x), xx = d.xx(y, x), half = (xx - yy) * Real(0.5);
      const V radius = root(half * half + yx * yx);
      isotropic.set(y, x, yy + half - radius);
      d.yy.set(y, x, radius - half), d.xx.set(y, x, radius + half);
    });
  }

  // Each of the next three sets `change`.
  DEVICE void start_optimal() const {
    const TensorPlanes<Real> d(tile, entries);
    const Plane<Real> u = pixels(), flux_y = ringed(slots.work[0]), flux_x = ringed(slots.work[1]);
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const Slope<Real> g = plane_slope(u, y, x);
      const V yy = d.yy(y, x), yx = d.yx(y, x), xx = d.xx(y, x);
      flux_y.set(y, x, yy * g.y + yx * g.x);
      flux_x.set(y, x, yx * g.y + xx * g.x);
    });
    start_with([=](int y, int x)
                   INLINE { return scharr_y(flux_y, y, x) + scharr_x(flux_x, y, x); });
  }

  DEVICE void start_standard(bool diagonals_only) const {
    const TensorPlanes<Real> d(tile, entries);
    const Plane<Real> u = pixels(), yx = yx_clear_of_missing();
    start_with([=](int y, int x) INLINE {
      const V sum = diagonal(u, y, x, [&](int dy, int dx) INLINE {
        return (yx(y, x + dx) + yx(y + dy, x)) * Real(dy * dx);
      });
      return diagonals_only ? sum : sum + axial(u, y, x, d.yy, d.xx);
    });
  }

  DEVICE void start_nonnegative() const {
    const TensorPlanes<Real> d(tile, entries);
    const Plane<Real> u = pixels(), yx = yx_clear_of_missing();
    start_with([=](int y, int x) INLINE {
      auto down = [&](int i, int j) INLINE { return d.yy(i, j) - magnitude(yx(i, j)); };
      auto across = [&](int i, int j) INLINE { return d.xx(i, j) - magnitude(yx(i, j)); };
      return axial(u, y, x, down, across) + diagonal(u, y, x, [&](int dy, int dx) INLINE {
               const V here = yx(y, x), there = yx(y + dy, x + dx);
               return magnitude(here) + magnitude(there) + (here + there) * Real(dy * dx);
             });
    });
  }

  template <class Term>
  DEVICE void add(Term term) const {
    const Plane<Real> sum = change();
    start_with([=](int y, int x) INLINE { return sum(y, x) + term(y, x); });
  }

  DEVICE void add_isotropic() const {
    const Plane<Real> u = pixels(), isotropic = ringed(slots.isotropic);
    add([=](int y, int x) INLINE { return axial(u, y, x, isotropic, isotropic); });
  }

  // The optimal scheme is blind to a checkerboard. This pulls the image towards a lowpass
  // of itself, which has none.
  DEVICE void add_damping(Real damping) const {
    const Plane<Real> u = pixels(), calm = tile.plane<Real>(slots.work[0]).from(2, 0);
    stage<Real>(tile.rows + 4, tile.columns, [=](int y, int x) INLINE {
      calm.set(y - 2, x, u(y - 2, x) - zigzag_x(u, y - 2, x));
    });
    add([=](int y, int x)
            INLINE { return (calm(y, x) - u(y, x) - zigzag_y(calm, y, x)) * damping; });
  }
};
