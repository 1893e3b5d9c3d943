// Measures the structure tensor, but only in the tiles that have a hole or touch one.
#include "../runtime/slide.cuh"
#include "stencils.cuh"

struct InpaintStructure {
  Grid grid;
  Source original, guide;
  Target targets[3];  // yy, yx and xx
  int radius;
  Slot pixels, product, rows, result;
  Weights window;
};

template <class Real>
DEVICE void inpaint_structure(Tile& tile, const InpaintStructure& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.pixels);
  if (!fetch(tile, args.original, {0, -1, -1, tile.height + 2, tile.width + 2}, pixels)) return;
  const int radius = args.radius;
  const int height = tile.height + 2 * radius, width = tile.width + 2 * radius;
  fetch(tile, args.guide, {0, -radius - 1, -radius - 1, height + 2, width + 2}, pixels);
  for_each_known<3>(3, [&](int i) INLINE {
    const Plane<Real> product = tile.plane<Real>(args.product), rows = tile.plane<Real>(args.rows);
    stage_slopes(pixels.from(1, 1), height, width, [=](int y, int x, Slope<Real> g) INLINE {
      product.set(y, x, (i < 2 ? g.y : g.x) * (i < 1 ? g.y : g.x));
    });
    const Taps window{args.window, 0, 2 * radius + 1};
    slide<Axis::X, false>(tile, product, rows, height, window);
    slide<Axis::Y, false>(tile, rows, tile.plane<Real>(args.result), tile.height, window);
    emit(tile, tile.plane<Real>(args.result), args.targets[i]);
  });
}

KERNEL(inpaint_structure, InpaintStructure, float)
KERNEL(inpaint_structure, InpaintStructure, double)
