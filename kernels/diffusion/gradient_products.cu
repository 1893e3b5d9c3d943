// Writes the products of the gradient's components, for a structure tensor that separate launches
// smooth. The result has a margin, since mixed products change their sign in a mirror.
#include "stencils.cuh"

struct DiffusionProducts {
  Grid grid;
  Source source;      // its z axis is that of a volume, or else holds bands to add up
  Target targets[6];  // yy, yx, xx, and in a volume zz, zy, zx
  bool is_volume;
  int bands;
  Index corner[3];  // where the source's first pixel goes, along z, y and x
  Slot slices[3], products[6];
};

template <class Real>
DEVICE void diffusion_products(Tile& tile, const DiffusionProducts& args) {
  trim<Real>(tile);
  const bool is_volume = args.is_volume;
  const int top = -args.corner[1] - 1, left = -args.corner[2] - 1;
  const int slices = is_volume ? 3 : 1, products = is_volume ? 6 : 3;
  auto slice = [&](int k) INLINE { return tile.plane<Real>(args.slices[k]); };
  ROLLED for (int band = 0; band < args.bands; ++band) {
    for_each_known<3>(slices, [&](int k) INLINE {
      const int z = is_volume ? k - args.corner[0] - 1 : band;
      fetch(tile, args.source, {z, top, left, tile.height + 2, tile.width + 2}, slice(k));
    });
    auto add_products = [&](int y, int x, Slope<Real> g) INLINE {
      auto add = [&](int i, Lanes<Real> product) INLINE {
        const Plane<Real> sum = tile.plane<Real>(args.products[i]);
        sum.set(y, x, band ? sum(y, x) + product : product);
      };
      add(0, g.y * g.y), add(1, g.y * g.x), add(2, g.x * g.x);
      if (is_volume) add(3, g.z * g.z), add(4, g.z * g.y), add(5, g.z * g.x);
    };
    if (is_volume) {
      stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
        add_products(y, x, volume_slope(slice(0), slice(1), slice(2), y + 1, x + 1));
      });
    } else {
      stage_slopes(slice(0).from(1, 1), tile.height, tile.width, add_products);
    }
  }
  for_each_known<6>(products, [&](int i) INLINE {
    emit(tile, tile.plane<Real>(args.products[i]), args.targets[i]);
  });
}

KERNEL(diffusion_products, DiffusionProducts, float)
KERNEL(diffusion_products, DiffusionProducts, double)
