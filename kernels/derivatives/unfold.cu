// Extends a product of derivatives by a border that mirrors. It changes its sign in the mirror of
// each axis along which just one of its factors differentiates.
#include "../runtime/region.cuh"

struct Unfold {
  Grid grid;
  Source source;
  Target target;
  Index corner[3];  // where the source's first pixel goes, along z, y and x
  Index is_odd[3];
  Slot values, signs;
};

template <class Real>
DEVICE void unfold(Tile& tile, const Unfold& args) {
  const Source& source = args.source;
  auto sign = [&](int axis, Offset position, Offset size) INLINE -> Real {
    if (!args.is_odd[axis]) return 1;
    const Offset i = position - args.corner[axis];
    return extend(i + 1, size, source.border) < extend(i - 1, size, source.border) ? -1 : 1;
  };
  const Plane<Real> values = tile.plane<Real>(args.values), signs = tile.plane<Real>(args.signs);
  const Region own = region_of(tile);
  const int width = round_up(own.columns, LANES<Real>);
  fetch(tile, source, {-args.corner[0], -args.corner[1], -args.corner[2], own.rows, width}, values);
  stage_pixels(1, width, [&](int, int x) INLINE {
    *signs.at(0, x) = sign(0, tile.z, source.depth) * sign(2, tile.x + x, source.width);
  });
  emit_each<Real>(tile, args.target, args.values, [&](int y, int x) INLINE {
    return values(y, x) * signs(0, x) * sign(1, tile.y + y, source.height);
  });
}

KERNEL(unfold, Unfold, float)
KERNEL(unfold, Unfold, double)
