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
  trim<Real>(tile);
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), u = pixels.from(1, 1);
  const Plane<Real> flux_y = tile.plane<Real>(args.flux_y), flux_x = tile.plane<Real>(args.flux_x);
  const Real scale = 1 / (Real(args.contrast) + NEXT_TO_NOTHING<Real>), step = args.step;
  fetch(tile, args.source, {0, -1, -1, tile.height + 2, tile.width + 2}, pixels);
  stage<Real>(tile.height + 1, tile.width + 1, [=](int y, int x) INLINE {
    auto inflow = [&](int dy, int dx) INLINE {
      const Lanes<Real> difference = towards(u, y, x, dy, dx), scaled = difference * scale;
      return difference * quick_decay(scaled * scaled * Real(0.5));
    };
    flux_y.set(y, x, inflow(-1, 0)), flux_x.set(y, x, inflow(0, -1));
  });
  emit_each<Real>(tile, args.target, args.result, [=](int y, int x) INLINE {
    const Lanes<Real> change = flux_y(y, x) - flux_y(y + 1, x) + flux_x(y, x) - flux_x(y, x + 1);
    return u(y, x) + change * step;
  });
}

template <>
constexpr bool CHAINS<PeronaMalik> = true;

KERNEL(perona_malik, PeronaMalik, float)
KERNEL(perona_malik, PeronaMalik, double)
