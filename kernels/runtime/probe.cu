// The test launch of a GPU: each pixel times two, plus one.
#include "tile.cuh"

struct Probe {
  Grid grid;
  Source source;
  Target target;
  Slot values;
};

template <class Real>
DEVICE void probe(Tile& tile, const Probe& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  fetch(tile, args.source, {0, 0, 0, tile.rows, tile.columns}, values);
  stage<Real>(tile.rows, tile.columns,
              [&](int y, int x) INLINE { values.set(y, x, values(y, x) * Real(2) + Real(1)); });
  emit(tile, values, args.target);
}

KERNEL(probe, Probe, float)
