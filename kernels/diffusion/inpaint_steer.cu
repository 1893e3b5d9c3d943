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
  trim<Real>(tile);
  if (!fetch(tile, args.original, {0, -1, -1, tile.height + 2, tile.width + 2}, plane(0))) return;
  for_each_known<3>(3, [&](int i) INLINE {
    if (args.fields[i].pixels.data)
      fetch(tile, args.fields[i], {0, 0, 0, tile.height, tile.width}, plane(i).from(1, 1));
  });
  const TensorPlanes<Real> d(tile, args.entries);
  const Real most = 1 - args.floor;
  if (args.fields[0].pixels.data) {
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
      const Anisotropy<Real> j = anisotropy_at(d, true, y, x);
      const V twice_largest = or_zero(d.yy(y, x) + d.xx(y, x) + j.gap);
      const V along = (j.gap + j.gap) / twice_largest * most;
      d.set(y, x, Tensor<Real>::oriented(V{}, along, j.cosine, j.sine));
    });
  } else {
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
      const V angle = d.yx(y, x);
      const Direction<V> twice = direction_of(or_zero(angle + angle));
      const V along = if_finite(angle, splat(most));
      d.set(y, x, Tensor<Real>::oriented(V{}, along, -twice.cosine, -twice.sine));
    });
  }
  for_each_known<3>(3, [&](int i) INLINE { emit(tile, plane(i).from(1, 1), args.targets[i]); });
}

KERNEL(inpaint_steer, InpaintSteer, float)
KERNEL(inpaint_steer, InpaintSteer, double)
