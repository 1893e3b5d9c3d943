// Derives the anisotropic part of inpainting's diffusion tensor, in the tiles that touch a hole.
#include "tensor.cuh"

struct InpaintSteer {
  Grid grid;
  Source original;
  Source fields[3];   // a structure tensor; or, in the place of yx alone, a direction
  Target targets[3];  // yy, yx and xx
  double floor;
  TensorSlots entries;
};

template <class Real>
DEVICE void inpaint_steer(Tile& tile, const InpaintSteer& args) {
  using V = Lanes<Real>;
  auto plane = [&](int i) INLINE { return tile.plane<Real>(entry(args.entries, i)); };
  if (!fetch(tile, args.original, {0, -1, -1, tile.rows + 2, tile.columns + 2}, plane(0))) return;
  ROLLED for (int i = 0; i < 3; ++i) {
    if (args.fields[i].pixels.data)
      fetch(tile, args.fields[i], {0, 0, 0, tile.rows, tile.columns}, plane(i).from(1, 1));
  }
  const TensorPlanes<Real> d(tile, args.entries);
  const Real most = 1 - args.floor;
  if (args.fields[0].pixels.data) {
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
      const Anisotropy<Real> j = anisotropy_at(d, true, y, x);
      const V twice_largest = or_zero(d.yy(y, x) + d.xx(y, x) + j.gap);
      d.set(y, x, V{}, (j.gap + j.gap) / twice_largest * most, j.cosine, j.sine);
    });
  } else {
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
      const V angle = d.yx(y, x);
      const Direction<V> twice = direction_of(or_zero(angle + angle));
      d.set(y, x, V{}, if_finite(angle, splat(most)), -twice.cosine, -twice.sine);
    });
  }
  ROLLED for (int i = 0; i < 3; ++i)
    emit(tile, plane(i).from(1, 1), args.targets[i]);
}

KERNEL(inpaint_steer, InpaintSteer, float)
KERNEL(inpaint_steer, InpaintSteer, double)
