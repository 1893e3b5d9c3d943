// Takes one step of Perona and Malik's diffusion: neighbours exchange less, the more they differ.
#include "stencils.cuh"

struct PeronaMalik {
  Grid grid;
  Source source;
  Target target;
  double contrast, step;
  Slot pixels, flux_y, flux_x, result;
};

template <class Real>
DEVICE void perona_malik(Tile& tile, const PeronaMalik& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), u = pixels.from(1, 1);
  const Plane<Real> flux_y = tile.plane<Real>(args.flux_y), flux_x = tile.plane<Real>(args.flux_x);
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  const Real scale = 1 / (Real(args.contrast) + NEXT_TO_NOTHING<Real>), step = args.step;
  fetch(tile, args.source, {0, -1, -1, tile.rows + 2, tile.columns + 2}, pixels);
  stage<Real>(tile.rows + 1, tile.columns + 1, [=](int y, int x) INLINE {
    auto inflow = [&](int dy, int dx) INLINE {
      const Lanes<Real> difference = towards(u, y, x, dy, dx), scaled = difference * scale;
      return difference * decay(scaled * scaled * Real(0.5));
    };
    flux_y.set(y, x, inflow(-1, 0)), flux_x.set(y, x, inflow(0, -1));
  });
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    const Lanes<Real> change = flux_y(y, x) - flux_y(y + 1, x) + flux_x(y, x) - flux_x(y, x + 1);
    result.set(y, x, u(y, x) + change * step);
  });
  emit(tile, result, args.target);
}

KERNEL(perona_malik, PeronaMalik, float)
KERNEL(perona_malik, PeronaMalik, double)
