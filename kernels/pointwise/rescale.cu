// Maps values linearly, and clips them at both ends.
#include "../runtime/tile.cuh"

struct Rescale {
  Grid grid;
  Source source;
  Target target;
  double zero, gain, base;  // the result is (pixel - zero) * gain + base
  double lowest, highest;
  Slot values;
};

template <class Real>
DEVICE void rescale(Tile& tile, const Rescale& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Real zero = args.zero, gain = args.gain, base = args.base;
  const Lanes<Real> lowest = splat<Real>(args.lowest), highest = splat<Real>(args.highest);
  fetch(tile, args.source, {0, 0, 0, tile.rows, tile.columns}, values);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    Lanes<Real> value = (values(y, x) - zero) * gain + base;
    values.set(y, x, value < lowest ? lowest : value > highest ? highest : value);  // NaN passes
  });
  emit(tile, values, args.target);
}

KERNEL(rescale, Rescale, float)
KERNEL(rescale, Rescale, double)
