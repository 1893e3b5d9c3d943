// The products of a structure tensor that takes several launches.
#include "../runtime/math.cuh"

// Multiplies two derivatives, and averages over the bands that are valid at each pixel.
struct MeanProduct {
  Grid grid;
  // The two derivatives. If `noise` is not 0, the image and its count of nearby missing pixels
  // follow.
  Source inputs[4];
  Target target;
  Index bands;   // pooled along z
  double noise;  // near missing pixels, a derivative below this share of its pixel counts as 0
  Slot planes[4], sum, count;
};

template <class Real>
DEVICE void mean_product(Tile& tile, const MeanProduct& args) {
  using V = Lanes<Real>;
  auto plane = [&](Slot slot) INLINE { return tile.plane<Real>(slot); };
  const Plane<Real> sums = plane(args.sum), counts = plane(args.count);
  const Real noise = args.noise;
  const bool has_noise = args.inputs[2].pixels.data;
  const int inputs = has_noise ? 4 : 2;
  ROLLED for (int band = 0; band < args.bands; ++band) {
    UNROLL_IF_KNOWN for (int i = 0; i < inputs; ++i)
      fetch(tile, args.inputs[i], {band, 0, 0, tile.height, tile.width}, plane(args.planes[i]));
    stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
      auto input = [&](int i) INLINE { return plane(args.planes[i])(y, x); };
      const V a = input(0), b = input(1);
      V floor = {};
      if (has_noise) floor = input(3) > 0 ? noise * magnitude(input(2)) : V{};
      const V product = lesser(magnitude(a), magnitude(b)) > floor ? a * b : V{};
      const V sum = (band ? sums(y, x) : V{}) + product;
      const V count = (band ? counts(y, x) : V{}) + (a == a ? splat<Real>(1) : V{});
      sums.set(y, x, band == args.bands - 1 ? sum / count : sum);
      counts.set(y, x, count);
    });
  }
  emit(tile, sums, args.target);
}

KERNEL(mean_product, MeanProduct, float)
KERNEL(mean_product, MeanProduct, double)
