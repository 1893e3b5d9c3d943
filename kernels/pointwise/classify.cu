// Gives each pixel the level of the interval that its value lies in.
#include "../runtime/region.cuh"

struct Classify {
  Grid grid;
  Source source;
  Target target;
  int thresholds;
  Weights table;  // the first level, then each threshold and the level that begins there
  Slot values;
};

template <class Real>
DEVICE void classify(Tile& tile, const Classify& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  auto entry = [&](int index) INLINE { return splat(weight<Real>(args.table, index)); };
  fetch(tile, args.source, own_window(tile), values);
  stage_own<Real>(tile, [&](int y, int x) INLINE {
    const Lanes<Real> value = values(y, x);
    Lanes<Real> level = entry(0);
    for (int k = 0; k < args.thresholds; ++k)
      level = value >= entry(2 * k + 1) ? entry(2 * k + 2) : level;
    values.set(y, x, value == value ? level : value);
  });
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<Classify> = true;

KERNEL(classify, Classify, float)
KERNEL(classify, Classify, double)
