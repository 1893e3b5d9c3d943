// Takes one accelerated step of diffusion inside the holes of an image. Valid pixels stay fixed.
#include "holes.cuh"
#include "stencils.cuh"

struct InpaintRelax {
  Grid grid;
  Source original;
  Source previous, current;  // these and the fields have the working type, and no mask or nodata
  Source fields[3];          // yy, yx and xx of the diffusion tensor's anisotropic part
  Array map;
  Target target;
  double step, momentum, stiffness;
  int baseline;
  Slot pixels, untilted;  // with a halo of 2
  Slot entries[3];        // with a halo of 1
  Slot held, before;
};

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

// Tilts the two mirrored lines beyond each end of an axis, so that a plane continues there.
template <Axis AXIS, class Real>
DEVICE void continue_slopes(const Tile& tile, const InpaintRelax& args, Plane<Real> u) {
  constexpr bool DOWN = AXIS == Axis::Y;
  const Source& image = args.current;
  const Offset start = DOWN ? tile.y : tile.x, size = DOWN ? image.height : image.width;
  const int length = DOWN ? tile.height : tile.width;
  stage_pixels(4, (DOWN ? tile.width : tile.height) + 4, [&](int k, int line) INLINE {
    const Offset at = k < 2 ? k - 2 : size + k - 2;
    if (at < start - 2 || at >= start + length + 2) return;
    const Offset mirrored = extend((DOWN ? tile.x : tile.y) + line - 2,
                                   DOWN ? image.width : image.height, Border::Reflect);
    const int along = int(at - start), beyond = int(at - extend(at, size, Border::Reflect));
    *(DOWN ? u.at(along, line - 2) : u.at(line - 2, along)) +=
        beyond * slope_at_end<AXIS, Real>(tile, args, mirrored, k < 2);
  });
}

DEVICE bool is_inside(const Tile& tile, const Source& image, Window window) {
  const Offset top = tile.y + window.y, left = tile.x + window.x;
  return top >= 0 && top + window.height <= image.height && left >= 0 &&
         left + window.width <= image.width;
}

// Returns a window of an image that has the working type, and no mask or nodata. A CPU leaves it
// where it lies, if there is room there for a load to run over. Else it is fetched into `spare`.
template <class Real>
DEVICE Plane<Real> window_of(Tile& tile, const Source& image, Window window, Plane<Real> spare) {
  const Offset down = image.pixels.stride[2], along = image.pixels.stride[3];
  const Window read{0, window.y, window.x, window.height, window.width + LANES<Real>};
  const bool is_packed = along == sizeof(Real) && down < 1 << 24;  // a Plane counts in int
  if (LANES<Real> > 1 && is_packed && is_inside(tile, image, read)) {
    char* corner = address(image.pixels, tile.batch, tile.z, tile.y + window.y, tile.x + window.x);
    return {(Real*)corner, int(down / along)};
  }
  fetch(tile, image, window, spare);
  return spare;
}

// The terms of du/dt, by the split scheme. Unlike DiffusionTerms it takes no care of missing
// pixels, since a pixel beside one does not move.
template <class Real>
struct Relaxation {
  using V = Lanes<Real>;
  Plane<Real> u, flux_y, flux_x, isotropic;

  // Reads the tensor, and turns it into the fluxes and the isotropic diffusivity.
  DEVICE Relaxation(Tile& tile, const InpaintRelax& args, Plane<Real> pixels) : u(pixels) {
    auto entry = [&](int i) INLINE { return tile.plane<Real>(args.entries[i]); };
    Plane<Real> d[3];
    UNROLL for (int i = 0; i < 3; ++i) {
      d[i] =
          window_of(tile, args.fields[i], {0, -1, -1, tile.height + 2, tile.width + 2}, entry(i));
    }
    const Plane<Real> first = entry(0), second = entry(1), third = entry(2);
    stage<Real>(tile.height + 2, tile.width + 2, [=](int y, int x) INLINE {
      const V yy = d[0](y, x), yx = d[1](y, x), xx = d[2](y, x);
      const V down = scharr_y(pixels, y - 1, x - 1), across = scharr_x(pixels, y - 1, x - 1);
      first.set(y, x, yy * down + yx * across), second.set(y, x, yx * down + xx * across);
      third.set(y, x, 1 - (yy + xx));
    });
    flux_y = first.from(1, 1), flux_x = second.from(1, 1), isotropic = third.from(1, 1);
  }

  struct Change {
    V rate;
    V witness;  // 0, unless one of the 5 x 5 pixels or a tensor among them is missing
  };

  DEVICE Change change(int y, int x, Real stiffness) const {
    const V centre = u(y, x), own = isotropic(y, x);
    V laplacian = {}, axial = {}, far = {};
    UNROLL for (int i = 0; i < 4; ++i) {
      const int dy = i < 2 ? 2 * i - 1 : 0, dx = i < 2 ? 0 : 2 * i - 5;
      const V difference = u(y + dy, x + dx) - centre;
      laplacian += difference, axial += (isotropic(y + dy, x + dx) + own) * difference;
      far += u(y + 2 * dy, x + 2 * dx) - centre;
    }
    const V flow = scharr_y(flux_y, y, x) + scharr_x(flux_x, y, x) + axial * Real(0.5);
    // Beside a pixel that has no structure, the whole stencil is isotropic. A step in the tensor
    // would not leave a plane at rest.
    return {(flow == flow ? flow : laplacian) - (far - 4 * laplacian) * (stiffness / 16), flow * 0};
  }
};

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
  trim<Real>(tile);
  Plane<Real> held = tile.plane<Real>(args.held);
  fetch(tile, args.original, {0, 0, 0, tile.height, tile.width}, held);
  held = shrink_to_holes(tile, held);
  if (!tile.rows) return;

  const Source& image = args.current;
  const Window around{0, -2, -2, tile.height + 4, tile.width + 4};
  const bool is_mirrored = !is_inside(tile, image, around) && image.border == Border::Reflect;
  const Plane<Real> u = window_of(tile, image, around, tile.plane<Real>(args.pixels)).from(2, 2);
  const Plane<Real> before = window_of(tile, args.previous, {0, 0, 0, tile.height, tile.width},
                                       tile.plane<Real>(args.before));
  const Plane<Real> limits = is_mirrored ? tile.plane<Real>(args.untilted).from(2, 2) : u;
  if (is_mirrored) {
    fetch(tile, image, around, limits.from(-2, -2));
    continue_slopes<Axis::Y>(tile, args, u), continue_slopes<Axis::X>(tile, args, u);
  }

  const Relaxation<Real> terms(tile, args, u);
  const Real step = args.step, momentum = args.momentum, stiffness = args.stiffness;
  stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
    const Lanes<Real> fixed = held(y, x);
    if (!any(fixed != fixed)) return;
    const auto change = terms.change(y, x, stiffness);
    const Lanes<Real> next = u(y, x) + change.rate * step;
    Lanes<Real> value = next + (next - before(y, x)) * momentum;
    if (!is_between_neighbours(value + change.witness, limits, y, x))
      value = within_surroundings(value, limits, y, x);
    held.set(y, x, fixed == fixed ? fixed : value);
  });
  emit(tile, held, args.target);
}

KERNEL(inpaint_relax, InpaintRelax, float)
KERNEL(inpaint_relax, InpaintRelax, double)
