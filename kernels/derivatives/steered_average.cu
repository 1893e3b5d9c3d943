// Averages the valid pixels under a mask that turns with each pixel's angle.
#include "../runtime/math.cuh"

struct SteeredAverage {
  Grid grid;
  Source source, angles;
  Target target;
  int size;
  Slot pixels, work;
  Weights weights;  // for each tap: its constant part, and its factors on cos 2a and sin 2a
};

template <bool HAS_MISSING, class Real>
DEVICE void average_tile(const Tile& tile, const SteeredAverage& args, Plane<Real> result) {
  using V = Lanes<Real>;
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), angles = tile.plane<Real>(args.work);
  const int size = args.size, radius = size / 2;
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    const Direction<V> doubled = direction_of(2 * angles(y, x));
    const V centre = pixels(y + radius, x + radius);
    V sum = {}, support = {};
    int index = 0;
    UNROLL_IF_KNOWN for (int dy = 0; dy < size; ++dy) {
      UNROLL_IF_KNOWN for (int dx = 0; dx < size; ++dx, index += 3) {
        const V w = weight<Real>(args.weights, index) +
                    weight<Real>(args.weights, index + 1) * doubled.cosine +
                    weight<Real>(args.weights, index + 2) * doubled.sine;
        const V pixel = pixels(y + dy, x + dx);
        if constexpr (HAS_MISSING) {
          sum += pixel == pixel ? w * (pixel - centre) : V{};
          support += pixel == pixel ? w : V{};
        } else {
          sum += w * (pixel - centre);
          support += w;
        }
      }
    }
    result.set(y, x, centre + sum / support);
  });
}

template <class Real>
DEVICE void steered_average(Tile& tile, const SteeredAverage& args) {
  const Plane<Real> result = canvas<Real>(tile, args.target, args.work);
  const int radius = args.size / 2;
  const Window window{0, -radius, -radius, tile.height + 2 * radius, tile.width + 2 * radius};
  fetch(tile, args.angles, {0, 0, 0, tile.height, tile.width}, tile.plane<Real>(args.work));
  if (fetch(tile, args.source, window, tile.plane<Real>(args.pixels)))
    average_tile<true>(tile, args, result);
  else
    average_tile<false>(tile, args, result);
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<SteeredAverage> = true;

KERNEL(steered_average, SteeredAverage, float)
KERNEL(steered_average, SteeredAverage, double)
