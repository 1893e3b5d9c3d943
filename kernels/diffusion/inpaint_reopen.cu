// Makes filled pixels missing again: those that are linked to a missing one, or outside a mask.
#include "stencils.cuh"

struct InpaintReopen {
  Grid grid;
  Source source, original;
  Source wanted;  // may be absent
  Target target;
  int count;
  Slot pixels[2], originals;  // with a halo of `count`
};

template <class Real>
DEVICE void inpaint_reopen(Tile& tile, const InpaintReopen& args) {
  using V = Lanes<Real>;
  trim<Real>(tile);
  const int count = args.count;
  auto pixels = [&](int step) INLINE { return tile.plane<Real>(args.pixels[step % 2]); };
  const Plane<Real> originals = tile.plane<Real>(args.originals);
  const Window around{0, -count, -count, tile.height + 2 * count, tile.width + 2 * count};
  const bool has_mask = args.wanted.pixels.data;
  if (!fetch(tile, args.source, around, pixels(0)) && !has_mask)
    return emit(tile, pixels(0).from(count, count), args.target);

  // Both rules put back the original pixel, which is missing just where a filled one was.
  fetch(tile, args.original, around, originals);
  if (has_mask) {
    const Plane<Real> u = pixels(0), wanted = pixels(1);
    fetch(tile, args.wanted, around, wanted, Reading<Real>{0});
    stage<Real>(around.height, around.width, [=](int y, int x) INLINE {
      u.set(y, x, wanted(y, x) != 0 ? u(y, x) : originals(y, x));
    });
  }
  ROLLED for (int step = 1; step <= count; ++step) {
    const Plane<Real> u = pixels(step - 1).from(step, step), next = pixels(step).from(step, step);
    const Plane<Real> original = originals.from(step, step);
    stage<Real>(around.height - 2 * step, around.width - 2 * step, [=](int y, int x) INLINE {
      const V witness = u(y - 1, x) * 0 + u(y + 1, x) * 0 + u(y, x - 1) * 0 + u(y, x + 1) * 0;
      next.set(y, x, witness == 0 ? u(y, x) : original(y, x));
    });
  }
  emit(tile, pixels(count).from(count, count), args.target);
}

KERNEL(inpaint_reopen, InpaintReopen, float)
KERNEL(inpaint_reopen, InpaintReopen, double)
