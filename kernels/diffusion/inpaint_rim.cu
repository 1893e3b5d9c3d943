// Fills the rim of every hole with the binomial mean of its valid neighbours, several times over.
#include "../runtime/gather.cuh"
#include "holes.cuh"
#include "stencils.cuh"

struct InpaintRim {
  Grid grid;
  Source source, depth;
  Array map;
  Target target, deeper;  // `deeper` is the same image as `depth`
  int count;
  Slot pixels[2];  // with a halo of `count`
  Slot depths;
};

template <class Real>
DEVICE Lanes<Real> mean_of_valid(Plane<Real> u, int y, int x) {
  Lanes<Real> sum = {}, weight = {};
  UNROLL for (int i = 0; i < 9; ++i) {
    const int dy = i / 3 - 1, dx = i % 3 - 1;
    const Real share = Real((2 - dy * dy) * (2 - dx * dx)) / 16;
    const Lanes<Real> value = u(y + dy, x + dx);
    sum += or_zero(value) * share, weight += if_finite(value, splat(share));
  }
  return sum / weight;  // 0 / 0 stays missing
}

template <class Real>
DEVICE void inpaint_rim(Tile& tile, const InpaintRim& args) {
  if (!may_have_holes(tile, args.map)) return;
  trim<Real>(tile);
  const int count = args.count;
  auto pixels = [&](int step) INLINE { return tile.plane<Real>(args.pixels[step % 2]); };
  const Window around{0, -count, -count, tile.height + 2 * count, tile.width + 2 * count};
  if (!fetch(tile, args.source, around, pixels(0)))
    return emit(tile, pixels(0).from(count, count), args.target);
  const Plane<Real> depth = tile.plane<Real>(args.depths);
  fetch(tile, args.depth, {0, 0, 0, tile.height, tile.width}, depth);
  ROLLED for (int step = 1; step <= count; ++step) {
    const Plane<Real> core = pixels(step - 1).from(count, count);
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
      depth.set(y, x, core(y, x) == core(y, x) ? depth(y, x) : depth(y, x) + 1);
    });
    const Plane<Real> u = pixels(step - 1).from(step, step), next = pixels(step).from(step, step);
    stage<Real>(around.height - 2 * step, around.width - 2 * step, [=](int y, int x) INLINE {
      Lanes<Real> value = u(y, x);
      if (!are_finite<Real>(value)) value = value == value ? value : mean_of_valid(u, y, x);
      next.set(y, x, value);
    });
  }
  emit(tile, pixels(count).from(count, count), args.target);
  emit(tile, depth, args.deeper);
}

KERNEL(inpaint_rim, InpaintRim, float)
KERNEL(inpaint_rim, InpaintRim, double)
