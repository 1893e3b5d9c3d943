// Copies the pixels at which chosen rows and columns cross.
#include "../runtime/tile.cuh"

struct StripeSample {
  Grid grid;
  Source source;
  Target target;
  const int* rows;
  const int* columns;
  Slot values;
};

template <class Real>
DEVICE void stripe_sample(Tile& tile, const StripeSample& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
    *values.at(y, x) =
        read_pixel<Real>(args.source, 0, 0, args.rows[tile.y + y], args.columns[tile.x + x]);
  });
  emit(tile, values, args.target);
}

KERNEL(stripe_sample, StripeSample, double)
