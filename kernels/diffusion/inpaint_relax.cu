// Takes one accelerated step of diffusion inside the holes of an image. Valid pixels stay fixed.
#include "terms.cuh"

struct InpaintRelax {
  Grid grid;
  Source original, current, previous;
  Source fields[3];  // a structure tensor; or, in the place of yx alone, a direction
  Target target;
  double step, momentum, stiffness, floor;
  TensorSlots entries;
  DiffusionSlots slots;
  Slot held;
};

// Replaces the structure tensor with its inverse, scaled so that the larger eigenvalue is 1.
template <class Real>
DEVICE void follow_structure(const Tile& tile, TensorPlanes<Real> d, Real floor) {
  stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
    const Anisotropy<Real> j = anisotropy_at(d, true, y, x);
    const Lanes<Real> twice_largest = d.yy(y, x) + d.xx(y, x) + j.gap;
    const Lanes<Real> along = or_zero((j.gap + j.gap) / twice_largest) * (1 - floor);
    d.set(y, x, 1 - along, along, j.cosine, j.sine);
  });
}

// Replaces the angle in yx with the tensor that diffuses along it.
template <class Real>
DEVICE void follow_direction(const Tile& tile, TensorPlanes<Real> d, Real floor) {
  stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
    const Lanes<Real> angle = d.yx(y, x), along = if_finite(angle, splat(1 - floor));
    const Direction<Lanes<Real>> twice = direction_of(or_zero(angle + angle));
    d.set(y, x, 1 - along, along, -twice.cosine, -twice.sine);
  });
}

template <class Real>
DEVICE void relax_missing(Tile& tile, const InpaintRelax& args, Plane<Real> held) {
  const TensorPlanes<Real> d(tile, args.entries);
  fetch_tensor<Real>(tile, args.fields, args.entries);
  if (args.fields[0].pixels.data)
    follow_structure<Real>(tile, d, args.floor);
  else
    follow_direction<Real>(tile, d, args.floor);

  const DiffusionTerms<Real> terms(tile, args.entries, args.slots);
  terms.split_tensor();
  terms.fetch_pixels(args.current, 0);
  terms.start_optimal();
  terms.add_isotropic();

  const Plane<Real> u = terms.pixels(), change = terms.change();
  const Plane<Real> previous = tile.plane<Real>(args.slots.work[0]);
  const Real step = args.step, momentum = args.momentum, stiffness = args.stiffness;
  fetch(tile, args.previous, {0, 0, 0, tile.rows, tile.columns}, previous);
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    const Lanes<Real> pull = change(y, x) - (zigzag_y(u, y, x) + zigzag_x(u, y, x)) * stiffness;
    const Lanes<Real> next = u(y, x) + pull * step, fixed = held(y, x);
    held.set(y, x, fixed == fixed ? fixed : next + (next - previous(y, x)) * momentum);
  });
}

template <class Real>
DEVICE void inpaint_relax(Tile& tile, const InpaintRelax& args) {
  const Plane<Real> held = tile.plane<Real>(args.held);
  if (fetch(tile, args.original, {0, 0, 0, tile.rows, tile.columns}, held))
    relax_missing(tile, args, held);
  emit(tile, held, args.target);
}

KERNEL(inpaint_relax, InpaintRelax, float)
KERNEL(inpaint_relax, InpaintRelax, double)
