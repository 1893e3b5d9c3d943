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
  Slot pixels, columns, products[2];
  TensorSlots entries;
  Weights window;  // along y, then along x
};

// A symmetric tensor.
template <class Real>
struct Tensor {
  using V = Lanes<Real>;
  V yy, yx, xx;

  // Returns isotropic * I + along * e e^T. The unit vector e is normal to a direction, and `cosine`
  // and `sine` are those of twice that direction's angle.
  DEVICE static Tensor oriented(V isotropic, V along, V cosine, V sine) {
    const V half = along * Real(0.5), mean = isotropic + half;
    return {mean + half * cosine, -half * sine, mean - half * cosine};
  }
};

template <class Real>
struct TensorPlanes {
  Plane<Real> yy, yx, xx;  // from the tile's corner, so the ring begins at -1

  DEVICE TensorPlanes(const Tile& tile, const TensorSlots& slots)
      : yy(tile.plane<Real>(slots.yy).from(1, 1)),
        yx(tile.plane<Real>(slots.yx).from(1, 1)),
        xx(tile.plane<Real>(slots.xx).from(1, 1)) {}

  DEVICE void set(int y, int x, Tensor<Real> d) const {
    yy.set(y, x, d.yy), yx.set(y, x, d.yx), xx.set(y, x, d.xx);
  }
};

template <class Real, class Body>
DEVICE void stage_with_ring(const Tile& tile, Body body) {
  stage<Real>(tile.height + 2, tile.width + 2, [=](int y, int x) INLINE { body(y - 1, x - 1); });
}

// The gap between a structure tensor's eigenvalues, and twice the angle of the first eigenvector.
// Its entries are squares already, so they are scaled before they are squared again.
template <class Real>
struct Anisotropy {
  Lanes<Real> gap, per_gap, cosine, sine;

  DEVICE Anisotropy(Lanes<Real> xx_less_yy, Lanes<Real> yx) {
    const Lanes<Real> sum = magnitude(xx_less_yy) + magnitude(yx + yx);
    const Lanes<Real> scale = normaliser(greater(or_zero(sum), splat(NEXT_TO_NOTHING<Real>)));
    const Lanes<Real> c = if_finite(sum, xx_less_yy) * scale, s = if_finite(sum, yx + yx) * scale;
    const Lanes<Real> square = c * c + s * s;
    const Lanes<Real> per_length = inverse_root(greater(square, splat<Real>(0.25)));
    gap = square * per_length / scale, per_gap = scale * per_length;
    cosine = c * per_length, sine = s * per_length;
  }
};

// Fetches the fields that are present, with the ring. In a mirror, yx changes its sign.
template <class Real>
DEVICE void fetch_tensor(Tile& tile, const Source (&fields)[3], const TensorSlots& slots) {
  for_each_known<3>(3, [&](int i) INLINE {
    const Window ringed{0, -1, -1, tile.height + 2, tile.width + 2};
    if (fields[i].pixels.data) fetch(tile, fields[i], ringed, tile.plane<Real>(entry(slots, i)));
  });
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
  const int radius = args.radius, taps = 2 * radius + 1;
  tile.height = round_up(tile.height + 2, RUN_HEIGHT);
  tile.width = round_up(tile.width + 2, RUN_WIDTH<Real>);
  const int height = tile.height + 2 * radius, width = tile.width + 2 * radius;
  ROLLED for (int band = 0; band < args.bands; ++band) {
    const Plane<Real> pixels = tile.plane<Real>(args.pixels);
    const Plane<Real> difference = tile.plane<Real>(args.products[0]);
    const Plane<Real> product = tile.plane<Real>(args.products[1]);
    fetch(tile, args.guide, {band, -radius - 2, -radius - 2, height + 2, width + 2}, pixels);
    stage_slopes(pixels.from(1, 1), height, width, [=](int y, int x, Slope<Real> g) INLINE {
      Lanes<Real> squares = g.x * g.x - g.y * g.y, both = g.y * g.x;
      if (band) squares += difference(y, x), both += product(y, x);
      difference.set(y, x, squares), product.set(y, x, both);
    });
  }
  // The first pass also covers the halo of the second, which is a smaller share of a tile's width.
  for_each_known<2>(2, [&](int i) INLINE {
    const Plane<Real> columns = tile.plane<Real>(args.columns);
    tile.width = width;
    slide<Axis::Y, false>(tile, tile.plane<Real>(args.products[i]), columns, tile.height,
                          {args.window, 0, taps});
    tile.width = width - 2 * radius;
    slide<Axis::X, false>(tile, columns, tile.plane<Real>(i ? args.entries.yx : args.entries.xx),
                          tile.height, {args.window, taps, taps});
  });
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

// The flux D grad u, as isotropic * grad u and the rest.
template <class Real>
struct Flux {
  Lanes<Real> isotropic, y, x;
};

// The diffusion tensor that follows from what load_tensor left. With either diffusivity, a clear
// structure diffuses only along itself. Where there is none, Coherence diffuses by the floor alone,
// and Edge smooths in all directions.
template <class Real>
class Diffusivities {
  using V = Lanes<Real>;
  Diffusivity kind;
  Real floor;

  DEVICE Tensor<Real> given(int y, int x) const {
    const V yy = planes.yy(y, x), yx = planes.yx(y, x), xx = planes.xx(y, x), all = yy + yx + xx;
    return {if_finite(all, yy), if_finite(all, yx), if_finite(all, xx)};
  }
  DEVICE V clarity(int y, int x) const { return quick_decay(planes.yy(y, x)); }
  DEVICE V across(V clarity) const {
    return kind == Diffusivity::Edge ? 1 - clarity * (1 - floor) : splat(floor);
  }

 public:
  // A given tensor; or (contrast / strength)^4, and the sine and cosine of the Anisotropy.
  TensorPlanes<Real> planes;

  // The first half of the work is a stage of its own. The whole would be too long a chain for a CPU
  // to overlap one pixel's with the next.
  DEVICE Diffusivities(const Tile& tile, const DiffusionTensor& args)
      : kind(args.diffusivity), floor(args.floor), planes(tile, args.entries) {
    if (kind == Diffusivity::Given) return;
    const TensorPlanes<Real> d = planes;
    const bool has_yy = !args.guide.pixels.data;
    const Real threshold = args.contrast * args.contrast;
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const Anisotropy<Real> j = anisotropy_at(d, has_yy, y, x);
      const V faintness = j.per_gap * threshold;
      d.set(y, x, {faintness * faintness, j.sine, j.cosine});
    });
  }

  // If it `splits`, the isotropic part is all of the smaller eigenvalue.
  DEVICE Flux<Real> flux(int y, int x, Slope<Real> g, bool splits) const {
    if (kind == Diffusivity::Given) {
      Tensor<Real> d = given(y, x);
      V smaller = {};
      if (splits) {
        const V half = (d.xx - d.yy) * Real(0.5), radius = root(half * half + d.yx * d.yx);
        smaller = d.yy + half - radius, d.yy = radius - half, d.xx = radius + half;
      }
      return {smaller, d.yy * g.y + d.yx * g.x, d.yx * g.y + d.xx * g.x};
    }
    const V sine = planes.yx(y, x), cosine = planes.xx(y, x);
    const V clear = clarity(y, x), half = clear * ((1 - floor) / 2);
    return {across(clear), half * (g.y + cosine * g.y - sine * g.x),
            half * (g.x - cosine * g.x - sine * g.y)};
  }

  // Turns the planes into the tensor's entries.
  DEVICE void store(const Tile& tile) const {
    stage_with_ring<Real>(tile, [*this](int y, int x) INLINE {
      if (kind == Diffusivity::Given) return planes.set(y, x, given(y, x));
      const V clear = clarity(y, x), sine = planes.yx(y, x), cosine = planes.xx(y, x);
      planes.set(y, x, Tensor<Real>::oriented(across(clear), clear * (1 - floor), cosine, sine));
    });
  }
};
