// Subtracts a pattern: a sum of outer products, and slanted stripes.
#include "../runtime/tile.cuh"

struct StripeRemoval {
  Grid grid;
  Source source;
  Target target;
  int products;
  const char* factors;  // for each product, one for each row and then one for each column
  const char* profile;  // if present, a pixel loses profile[starts[x] + y]
  const int* starts;
  bool is_steep;  // if so, it loses profile[starts[y] + x] instead
  Slot values;
};

template <class Real>
DEVICE void stripe_removal(Tile& tile, const StripeRemoval& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  fetch(tile, args.source, {0, 0, 0, tile.rows, tile.columns}, values);
  const Real* down = (const Real*)args.factors + tile.y;
  const Real* across = (const Real*)args.factors + args.grid.height + tile.x;
  const Offset pitch = args.grid.height + args.grid.width, end = args.products * pitch;
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
    Lanes<Real> pattern = {};
    for (Offset at = 0; at < end; at += pitch) pattern += down[at + y] * load(across + at + x);
    values.set(y, x, values(y, x) - pattern);
  });
  if (args.profile) {
    stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
      const Offset row = tile.y + y, column = tile.x + x;
      const Offset at = args.is_steep ? args.starts[row] + column : args.starts[column] + row;
      *values.at(y, x) -= ((const Real*)args.profile)[at];
    });
  }
  emit(tile, values, args.target);
}

KERNEL(stripe_removal, StripeRemoval, float)
KERNEL(stripe_removal, StripeRemoval, double)
