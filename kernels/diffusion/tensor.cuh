// Computes the diffusion tensor on a 2-D tile and on a ring of one pixel around it.
#pragma once
#include "../runtime/slide.cuh"
#include "stencils.cuh"

enum class Diffusivity { Given, Coherence, Edge };

// The planes of a symmetric tensor. They begin at the ring.
struct TensorSlots {
  Slot yy, yx, xx;
};

DEVICE Slot entry(const TensorSlots& slots, int i) {
  return i == 0 ? slots.yy : i == 1 ? slots.yx : slots.xx;
}

struct DiffusionTensor {
  Diffusivity diffusivity;
  double contrast, floor;
  // The structure tensor comes from the bands of `guide`, if that is present. Otherwise `fields`
  // are its entries yy, yx and xx, or those of a given diffusion tensor.
  Source guide;
  Source fields[3];
  int bands, radius;
  Slot pixels, rows, products[2];
  TensorSlots entries;
  Weights window;  // along x, then along y
};

template <class Real>
struct TensorPlanes {
  Plane<Real> yy, yx, xx;  // from the tile's corner, so the ring begins at -1

  DEVICE TensorPlanes(const Tile& tile, const TensorSlots& slots)
      : yy(tile.plane<Real>(slots.yy).from(1, 1)),
        yx(tile.plane<Real>(slots.yx).from(1, 1)),
        xx(tile.plane<Real>(slots.xx).from(1, 1)) {}

  // Sets the tensor to isotropic * I + along * e e^T. The unit vector e is normal to a direction,
  // and `cosine` and `sine` are those of twice that direction's angle.
  DEVICE void set(int y, int x, Lanes<Real> isotropic, Lanes<Real> along, Lanes<Real> cosine,
                  Lanes<Real> sine) const {
    const Lanes<Real> half = along * Real(0.5), mean = isotropic + half;
    yy.set(y, x, mean + half * cosine);
    yx.set(y, x, -half * sine);
    xx.set(y, x, mean - half * cosine);
  }
};

template <class Real, class Body>
DEVICE void stage_with_ring(const Tile& tile, Body body) {
  stage<Real>(tile.rows + 2, tile.columns + 2, [=](int y, int x) INLINE { body(y - 1, x - 1); });
}

// The gap between a structure tensor's eigenvalues, and twice the angle of the first eigenvector.
// Its entries are squares already, so they are scaled before they are squared again.
template <class Real>
struct Anisotropy {
  Lanes<Real> gap, per_gap, cosine, sine;

  DEVICE Anisotropy(Lanes<Real> xx_less_yy, Lanes<Real> yx) {
    const Lanes<Real> sum = magnitude(xx_less_yy) + magnitude(yx + yx);
    const Lanes<Real> size = or_zero(sum), per_size = 1 / (size + NEXT_TO_NOTHING<Real>);
    const Lanes<Real> c = if_finite(sum, xx_less_yy * per_size);
    const Lanes<Real> s = if_finite(sum, (yx + yx) * per_size);
    const Lanes<Real> length = root(greater(c * c + s * s, splat<Real>(0.25)));
    const Lanes<Real> per_length = 1 / length;
    gap = size * length, per_gap = per_size * per_length;
    cosine = c * per_length, sine = s * per_length;
  }
};

// Fetches the fields that are present, with the ring. In a mirror, yx changes its sign.
template <class Real>
DEVICE void fetch_tensor(Tile& tile, const Source (&fields)[3], const TensorSlots& slots) {
  ROLLED for (int i = 0; i < 3; ++i) {
    if (!fields[i].pixels.data) continue;
    const Plane<Real> into = tile.plane<Real>(entry(slots, i));
    fetch(tile, fields[i], {0, -1, -1, tile.rows + 2, tile.columns + 2}, into);
  }
  const Source& yx = fields[1];
  const int top = tile.y == 0 ? 0 : -1, left = tile.x == 0 ? 0 : -1;
  const int bottom = tile.y + tile.rows == yx.height ? tile.rows + 1 : -1;
  const int right = tile.x + tile.columns == yx.width ? tile.columns + 1 : -1;
  if (yx.border == Border::Wrap || (top & left & bottom & right) == -1) return;
  const Plane<Real> plane = tile.plane<Real>(slots.yx);
  stage_pixels(tile.rows + 2, tile.columns + 2, [=](int y, int x) INLINE {
    if ((y == top || y == bottom) != (x == left || x == right)) *plane.at(y, x) *= -1;
  });
}

// Measures the structure tensor of the guide. Only its anisotropy matters, so just two fields pass
// through the window: xx - yy, which is stored in xx, and yx.
template <class Real>
DEVICE void measure_structure(Tile tile, const DiffusionTensor& args) {
  tile.height = round_up(tile.rows + 2, RUN_HEIGHT);
  tile.width = round_up(tile.columns + 2, RUN_WIDTH<Real>);
  const int radius = args.radius, taps = 2 * radius + 1;
  const int height = tile.height + 2 * radius, width = tile.width + 2 * radius;
  ROLLED for (int band = 0; band < args.bands; ++band) {
    const Plane<Real> pixels = tile.plane<Real>(args.pixels);
    const Plane<Real> difference = tile.plane<Real>(args.products[0]);
    const Plane<Real> product = tile.plane<Real>(args.products[1]);
    fetch(tile, args.guide, {band, -radius - 2, -radius - 2, height + 2, width + 2}, pixels);
    stage<Real>(height, width, [=](int y, int x) INLINE {
      const Slope<Real> g = plane_slope(pixels, y + 1, x + 1);
      Lanes<Real> squares = g.x * g.x - g.y * g.y, both = g.y * g.x;
      if (band) squares += difference(y, x), both += product(y, x);
      difference.set(y, x, squares), product.set(y, x, both);
    });
  }
  ROLLED for (int i = 0; i < 2; ++i) {
    const Plane<Real> rows = tile.plane<Real>(args.rows);
    slide<Axis::X, false>(tile, tile.plane<Real>(args.products[i]), rows, height,
                          {args.window, 0, taps});
    slide<Axis::Y, false>(tile, rows, tile.plane<Real>(i ? args.entries.yx : args.entries.xx),
                          tile.height, {args.window, taps, taps});
  }
}

// Fills the entries with a given diffusion tensor, or with what `anisotropy_at` reads.
template <class Real>
DEVICE void load_tensor(Tile& tile, const DiffusionTensor& args) {
  if (args.guide.pixels.data)
    measure_structure<Real>(tile, args);
  else
    fetch_tensor<Real>(tile, args.fields, args.entries);
}

template <class Real>
DEVICE Anisotropy<Real> anisotropy_at(TensorPlanes<Real> j, bool has_yy, int y, int x) {
  return {has_yy ? j.xx(y, x) - j.yy(y, x) : j.xx(y, x), j.yx(y, x)};
}

// Turns what load_tensor left into the diffusion tensor. With either diffusivity, a clear
// structure diffuses only along itself. Where there is none, Coherence diffuses by the floor alone,
// and Edge smooths in all directions.
template <class Real>
DEVICE void apply_diffusivity(const Tile& tile, const DiffusionTensor& args) {
  const TensorPlanes<Real> d(tile, args.entries);
  if (args.diffusivity == Diffusivity::Given) {
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const Lanes<Real> yy = d.yy(y, x), yx = d.yx(y, x), xx = d.xx(y, x), all = yy + yx + xx;
      d.yy.set(y, x, if_finite(all, yy));
      d.yx.set(y, x, if_finite(all, yx));
      d.xx.set(y, x, if_finite(all, xx));
    });
    return;
  }
  const bool has_yy = !args.guide.pixels.data, is_edge = args.diffusivity == Diffusivity::Edge;
  const Real threshold = args.contrast * args.contrast, floor = args.floor;
  // As one stage, this is too long a chain for a CPU to overlap one pixel's with the next.
  stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
    const Anisotropy<Real> j = anisotropy_at(d, has_yy, y, x);
    const Lanes<Real> faintness = j.per_gap * threshold;
    d.yy.set(y, x, faintness * faintness), d.yx.set(y, x, j.sine), d.xx.set(y, x, j.cosine);
  });
  stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
    const Lanes<Real> along = decay(d.yy(y, x)) * (1 - floor);
    d.set(y, x, is_edge ? 1 - along : splat(floor), along, d.xx(y, x), d.yx(y, x));
  });
}
