// Gives each pixel the level of the interval that its value lies in.
#include "../runtime/own_pixels.cuh"

struct Classify {
  Grid grid;
  Source source;
  Target target;
  int thresholds;
  Weights table;  // the first level, then each threshold and the level that begins there
  Slot values;
};

// A CPU takes a whole run past each threshold.
template <class Real>
DEVICE void classify(Tile& tile, const Classify& args) {
  using V = Lanes<Real>;
  const OwnPixels<Real> pixels = read_own<Real>(tile, args.source, own_window(tile), args.values);
  auto entry = [&](int index) INLINE { return splat(weight<Real>(args.table, index)); };
  emit_runs(tile, args.target, args.values, pixels, [&](auto& values) INLINE {
    constexpr int COUNT = sizeof values / sizeof(V);
    V levels[COUNT];
    UNROLL for (int i = 0; i < COUNT; ++i)
      levels[i] = values[i] == values[i] ? entry(0) : values[i];
    for (int k = 0; k < args.thresholds; ++k) {
      UNROLL for (int i = 0; i < COUNT; ++i)
        levels[i] = values[i] >= entry(2 * k + 1) ? entry(2 * k + 2) : levels[i];
    }
    UNROLL for (int i = 0; i < COUNT; ++i)
      values[i] = levels[i];
  });
}

template <>
constexpr bool CHAINS<Classify> = true;

KERNEL(classify, Classify, float)
KERNEL(classify, Classify, double)
