// Copies chosen columns, each shifted so that a slanted stripe lines up. A row of the result is a
// column of the source.
#include "../runtime/tile.cuh"

struct StripeAlignment {
  Grid grid;
  Source source;
  Target target;
  const int* columns;
  const int* shifts;
  Slot values;
};

template <class Real>
DEVICE void stripe_alignment(Tile& tile, const StripeAlignment& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  stage_pixels(tile.rows, tile.columns, [&](int sample, int line) INLINE {
    const Offset x = args.columns[tile.y + sample];
    const Offset y = tile.x + line + args.shifts[tile.y + sample];
    *values.at(sample, line) = read_pixel<Real>(args.source, 0, 0, y, x);
  });
  emit(tile, values, args.target);
}

KERNEL(stripe_alignment, StripeAlignment, double)
