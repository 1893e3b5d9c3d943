// Writes the steps from each pixel to the one below, in chosen columns. Each column is shifted so
// that a slanted stripe lines up. A row of the result is a column of the source.
#include "../runtime/tile.cuh"

struct StripeSteps {
  Grid grid;
  Source source;
  Target target;
  const int* columns;
  const int* shifts;
  Slot steps;
};

template <class Real>
DEVICE void stripe_steps(Tile& tile, const StripeSteps& args) {
  const Plane<Real> steps = canvas<Real>(tile, args.target, args.steps);
  stage_pixels(tile.rows, tile.columns, [&](int sample, int line) INLINE {
    const Offset x = args.columns[tile.y + sample];
    const Offset y = tile.x + line + args.shifts[tile.y + sample];
    *steps.at(sample, line) =
        read_pixel<Real>(args.source, 0, 0, y + 1, x) - read_pixel<Real>(args.source, 0, 0, y, x);
  });
  emit(tile, steps, args.target);
}

KERNEL(stripe_steps, StripeSteps, double)
