// Fills the rim of every hole with the binomial mean of its valid neighbours.
#include "stencils.cuh"

struct InpaintRim {
  Grid grid;
  Source source;
  Target target;
  Slot pixels, result;
};

template <class Real>
DEVICE void inpaint_rim(Tile& tile, const InpaintRim& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), u = pixels.from(1, 1);
  const bool has_missing =
      fetch(tile, args.source, {0, -1, -1, tile.rows + 2, tile.columns + 2}, pixels);
  const Plane<Real> result = has_missing ? tile.plane<Real>(args.result) : u;
  if (has_missing)
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
      Lanes<Real> sum = {}, weight = {};
      UNROLL for (int i = 0; i < 9; ++i) {
        const int dy = i / 3 - 1, dx = i % 3 - 1;
        const Real share = Real((2 - dy * dy) * (2 - dx * dx)) / 16;
        const Lanes<Real> value = u(y + dy, x + dx);
        sum += or_zero(value) * share, weight += if_finite(value, splat(share));
      }
      result.set(y, x, u(y, x) == u(y, x) ? u(y, x) : sum / weight);  // 0 / 0 stays missing
    });
  emit(tile, result, args.target);
}

KERNEL(inpaint_rim, InpaintRim, float)
KERNEL(inpaint_rim, InpaintRim, double)
