// Extends an image by its border rule, for windows that are too large for scratch.
#include "tile.cuh"

struct Pad {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where the source's first pixel goes
  Slot values;
};

template <class Real>
DEVICE void pad(Tile& tile, const Pad& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  fetch(tile, args.source, {-args.z, -args.y, -args.x, tile.rows, tile.columns}, values);
  emit(tile, values, args.target);
}

KERNEL(pad, Pad, float)
KERNEL(pad, Pad, double)
