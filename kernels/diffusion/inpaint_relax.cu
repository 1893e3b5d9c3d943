// Takes one accelerated step of diffusion inside the holes of an image. Valid pixels stay fixed.
#include "../runtime/gather.cuh"
#include "../runtime/order.cuh"
#include "holes.cuh"
#include "terms.cuh"

struct InpaintRelax {
  Grid grid;
  Source original, previous;
  Source current;    // in the working type, with no mask and no nodata
  Source fields[3];  // a structure tensor; or, in the place of yx alone, a direction
  Array map;
  Target target;
  double step, momentum, stiffness, floor;
  int baseline;
  TensorSlots entries;
  DiffusionSlots slots;
  Slot held;
};

// Turns the fields into the diffusion tensor, already split as DiffusionTerms::split_tensor does.
// It is the inverse of a structure tensor, scaled so that the larger eigenvalue is 1, and NaN where
// there is no structure.
template <class Real>
DEVICE void follow_guidance(Tile& tile, const InpaintRelax& args) {
  using V = Lanes<Real>;
  ROLLED for (int i = 0; i < 3; ++i) {
    if (args.fields[i].pixels.data)
      fetch(tile, args.fields[i], {0, -1, -1, tile.rows + 2, tile.columns + 2},
            tile.plane<Real>(entry(args.entries, i)));
  }
  const TensorPlanes<Real> d(tile, args.entries);
  const Plane<Real> isotropic = tile.plane<Real>(args.slots.isotropic).from(1, 1);
  const Real most = 1 - args.floor;
  auto set = [=](int y, int x, V along, V cosine, V sine)
                 INLINE { isotropic.set(y, x, 1 - along), d.set(y, x, V{}, along, cosine, sine); };
  if (args.fields[0].pixels.data) {
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const Anisotropy<Real> j = anisotropy_at(d, true, y, x);
      const V twice_largest = or_zero(d.yy(y, x) + d.xx(y, x) + j.gap);
      set(y, x, (j.gap + j.gap) / twice_largest * most, j.cosine, j.sine);
    });
  } else {
    stage_with_ring<Real>(tile, [=](int y, int x) INLINE {
      const V angle = d.yx(y, x);
      const Direction<V> twice = direction_of(or_zero(angle + angle));
      set(y, x, if_finite(angle, splat(most)), -twice.cosine, -twice.sine);
    });
  }
}

// Returns the slope of the image along an axis, between the pixel at one end of a line and the one
// `baseline` further in, or at the other end.
template <Axis AXIS, class Real>
DEVICE Real slope_at_end(const Tile& tile, const InpaintRelax& args, Offset line, bool is_first) {
  const Source& image = args.current;
  const Offset last = (AXIS == Axis::Y ? image.height : image.width) - 1;
  const Offset length = min_of<Offset>(args.baseline, last), start = is_first ? 0 : last - length;
  auto pixel = [&](Offset at) INLINE {
    const Offset y = AXIS == Axis::Y ? at : line, x = AXIS == Axis::Y ? line : at;
    return *(const Real*)address(image.pixels, tile.batch, tile.z, y, x);
  };
  return or_zero((pixel(start + length) - pixel(start)) / Real(int(length)));
}

// Tilts the mirrored pixels beyond the image's edges, so that a plane continues there.
template <class Real>
DEVICE void continue_slopes(const Tile& tile, const InpaintRelax& args, Plane<Real> u) {
  stage_pixels(tile.rows + 4, tile.columns + 4, [&](int i, int j) INLINE {
    const Offset y = tile.y + i - 2, row = extend(y, args.current.height, Border::Reflect);
    const Offset x = tile.x + j - 2, column = extend(x, args.current.width, Border::Reflect);
    Real& value = *u.at(i - 2, j - 2);
    if (y != row) value += int(y - row) * slope_at_end<Axis::Y, Real>(tile, args, column, y < 0);
    if (x != column) value += int(x - column) * slope_at_end<Axis::X, Real>(tile, args, row, x < 0);
  });
}

// Leaves du/dt in the terms' `change`, and the image with its plain border in their `pixels`.
// Returns whether any of those is missing.
template <class Real>
DEVICE bool measure_change(Tile& tile, const InpaintRelax& args,
                           const DiffusionTerms<Real>& terms) {
  const Source& image = args.current;
  const bool is_inside = tile.y >= 2 && tile.y + tile.rows + 2 <= image.height && tile.x >= 2 &&
                         tile.x + tile.columns + 2 <= image.width;
  const bool is_mirrored = !is_inside && image.border == Border::Reflect;
  const Plane<Real> u = terms.pixels(), change = terms.change();
  const Real stiffness = args.stiffness;
  const bool has_missing = terms.fetch_pixels(image, 0);
  if (is_mirrored) continue_slopes(tile, args, u);
  terms.start_optimal();
  terms.add_isotropic();
  // Beside a pixel that has no structure, the whole stencil is isotropic. A step in D would not
  // leave a plane at rest.
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    Lanes<Real> flow = change(y, x);
    if (!are_finite<Real>(flow)) {
      const Lanes<Real> isotropic = towards(u, y, x, -1, 0) + towards(u, y, x, 1, 0) +
                                    towards(u, y, x, 0, -1) + towards(u, y, x, 0, 1);
      flow = flow == flow ? flow : isotropic;
    }
    change.set(y, x, flow - (zigzag_y(u, y, x) + zigzag_x(u, y, x)) * stiffness);
  });
  if (is_mirrored) terms.fetch_pixels(image, 0);
  return has_missing;
}

// Returns the value clipped to the range of the 5 x 5 pixels around (y, x). If any of them is
// missing, or the value is, it returns the pixel at (y, x).
template <class Real>
DEVICE Lanes<Real> within_surroundings(Lanes<Real> value, Plane<Real> u, int y, int x) {
  Lanes<Real> lowest = u(y, x), highest = lowest, witness = value * 0;
  ROLLED for (int dy = -2; dy <= 2; ++dy) {
    const Lanes<Real> a = u(y + dy, x - 2), b = u(y + dy, x - 1), c = u(y + dy, x);
    const Lanes<Real> d = u(y + dy, x + 1), e = u(y + dy, x + 2);
    lowest = lesser(lesser(lesser(a, b), lesser(c, d)), lesser(e, lowest));
    highest = greater(greater(greater(a, b), greater(c, d)), greater(e, highest));
    witness += a * 0 + b * 0 + c * 0 + d * 0 + e * 0;
  }
  return witness == 0 ? lesser(greater(value, lowest), highest) : u(y, x);
}

// Returns whether the four nearest neighbours already enclose the value, as they nearly always do.
template <class Real>
DEVICE bool is_between_neighbours(Lanes<Real> value, Plane<Real> u, int y, int x) {
  const Lanes<Real> a = u(y - 1, x), b = u(y + 1, x), c = u(y, x - 1), d = u(y, x + 1);
  const Lanes<Real> lowest = lesser(lesser(a, b), lesser(c, d));
  const Lanes<Real> highest = greater(greater(a, b), greater(c, d));
  return !any(lesser(greater(value, lowest), highest) != value);
}

template <class Real>
DEVICE void inpaint_relax(Tile& tile, const InpaintRelax& args) {
  if (!may_have_holes(tile, args.map)) return;
  const DiffusionTerms<Real> terms(tile, args.entries, args.slots);
  follow_guidance<Real>(tile, args);
  const bool has_missing = measure_change(tile, args, terms);

  const Plane<Real> u = terms.pixels(), change = terms.change();
  const Plane<Real> held = tile.plane<Real>(args.held);
  const Plane<Real> previous = tile.plane<Real>(args.slots.work[0]);
  const Real step = args.step, momentum = args.momentum;
  fetch(tile, args.original, {0, 0, 0, tile.rows, tile.columns}, held);
  fetch(tile, args.previous, {0, 0, 0, tile.rows, tile.columns}, previous);
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    const Lanes<Real> fixed = held(y, x);
    if (are_finite<Real>(fixed)) return;
    const Lanes<Real> next = u(y, x) + change(y, x) * step;
    Lanes<Real> ahead = next + (next - previous(y, x)) * momentum;
    if (has_missing || !is_between_neighbours(ahead, u, y, x))
      ahead = within_surroundings(ahead, u, y, x);
    held.set(y, x, fixed == fixed ? fixed : ahead);
  });
  emit(tile, held, args.target);
}

KERNEL(inpaint_relax, InpaintRelax, float)
KERNEL(inpaint_relax, InpaintRelax, double)
