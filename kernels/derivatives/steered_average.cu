// Averages the valid pixels under a mask that turns with each pixel's angle.
#include "../runtime/math.cuh"

struct SteeredAverage {
  Grid grid;
  Source source, angles;
  Target target;
  int size;
  double totals[3];  // of each of the three masks
  Slot pixels, work;
  Weights weights;  // for each tap: its constant part, and its factors on cos 2a and sin 2a
};

// Calls body(dy, dx, constant, on_cosine, on_sine) for each tap.
template <class Real, class Body>
DEVICE void for_each_tap(const SteeredAverage& args, Body body) {
  int index = 0;
  auto part = [&](int k) INLINE { return weight<Real>(args.weights, index + k); };
  UNROLL_IF_KNOWN for (int dy = 0; dy < args.size; ++dy) {
    UNROLL_IF_KNOWN for (int dx = 0; dx < args.size; ++dx, index += 3)
      body(dy, dx, part(0), part(1), part(2));
  }
}

template <class Real>
DEVICE void average_valid(const Tile& tile, const SteeredAverage& args, Plane<Real> result) {
  using V = Lanes<Real>;
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), angles = tile.plane<Real>(args.work);
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    const Direction<V> doubled = direction_of(2 * angles(y, x));
    const V centre = pixels(y + args.size / 2, x + args.size / 2);
    V sum = {}, support = {};
    for_each_tap<Real>(args,
                       [&](int dy, int dx, Real constant, Real on_cosine, Real on_sine) INLINE {
                         const V w = constant + on_cosine * doubled.cosine + on_sine * doubled.sine;
                         const V pixel = pixels(y + dy, x + dx);
                         sum += pixel == pixel ? w * (pixel - centre) : V{};
                         support += pixel == pixel ? w : V{};
                       });
    result.set(y, x, centre + sum / support);
  });
}

// Without missing pixels, the three masks are applied first and steered afterwards. A CPU takes two
// rows at a time, which share the weights.
template <class Real>
DEVICE void average_all(Tile& tile, const SteeredAverage& args, Plane<Real> result) {
  using V = Lanes<Real>;
  constexpr int ROWS = LANES<Real> > 1 ? 2 : 1;
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), angles = tile.plane<Real>(args.work);
  const Real totals[] = {Real(args.totals[0]), Real(args.totals[1]), Real(args.totals[2])};
  stage_ahead<Real>(tile, tile.height / ROWS, tile.width, [&](int run, int x) INLINE {
    const Plane<Real> window = pixels.from(run * ROWS, x);
    V centres[ROWS], sums[ROWS][3] = {};
    UNROLL for (int i = 0; i < ROWS; ++i)
      centres[i] = window(i + args.size / 2, args.size / 2);
    for_each_tap<Real>(args, [&](int dy, int dx, Real constant, Real on_cosine,
                                 Real on_sine) INLINE {
      UNROLL for (int i = 0; i < ROWS; ++i) {
        const V rise = window(i + dy, dx) - centres[i];
        sums[i][0] += constant * rise, sums[i][1] += on_cosine * rise, sums[i][2] += on_sine * rise;
      }
    });
    UNROLL for (int i = 0; i < ROWS; ++i) {
      const Direction<V> doubled = direction_of(2 * angles(run * ROWS + i, x));
      auto steered = [=](auto parts) INLINE {
        return parts[0] + parts[1] * doubled.cosine + parts[2] * doubled.sine;
      };
      result.set(run * ROWS + i, x, centres[i] + steered(sums[i]) / steered(totals));
    }
  });
}

template <class Real>
DEVICE void steered_average(Tile& tile, const SteeredAverage& args) {
  const Plane<Real> result = canvas<Real>(tile, args.target, args.work);
  const int radius = args.size / 2;
  const Window window{0, -radius, -radius, tile.height + 2 * radius, tile.width + 2 * radius};
  fetch(tile, args.angles, {0, 0, 0, tile.height, tile.width}, tile.plane<Real>(args.work));
  if (fetch(tile, args.source, window, tile.plane<Real>(args.pixels)))
    average_valid(tile, args, result);
  else
    average_all(tile, args, result);
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<SteeredAverage> = true;

KERNEL(steered_average, SteeredAverage, float)
KERNEL(steered_average, SteeredAverage, double)
