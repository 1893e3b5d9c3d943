// Subtracts waves and stripes, in the part of the image that has them.
#include "../runtime/region.cuh"

struct StripeRemoval {
  Grid grid;
  Source source;
  Target target;
  Index waves;          // so many outer products add up to the waves,
  Index coverage;       // and so many more to the coverage, which is 1 if there are none
  const char* factors;  // for each product, one for each row and then one for each column
  const char* profile;  // if present, the stripes have the strength profile[down[y] + across[x]]
  const int* down;
  const int* across;
  bool is_gain;  // if so, the strength is a share of the level above the pivot
  double pivot;
  Slot values;
  Slot strengths;
};

template <class Real>
DEVICE void stripe_removal(Tile& tile, const StripeRemoval& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  const Plane<Real> strengths = tile.plane<Real>(args.strengths);
  fetch(tile, args.source, own_window(tile), values);
  if (args.profile) {
    stage_own_pixels(tile, [&](int y, int x) INLINE {
      const int at = args.down[tile.y + y] + args.across[tile.x + x];
      *strengths.at(y, x) = ((const Real*)args.profile)[at];
    });
  }
  const Real* down = (const Real*)args.factors + tile.y;
  const Real* across = (const Real*)args.factors + args.grid.height + tile.x;
  const Offset pitch = args.grid.height + args.grid.width;
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    auto add_up = [&](int first, int count) INLINE {
      Lanes<Real> sum = {};
      for (Offset at = first * pitch; at < (first + count) * pitch; at += pitch)
        sum += down[at + y] * load(across + at + x);
      return sum;
    };
    const Lanes<Real> value = values(y, x);
    Lanes<Real> pattern = add_up(0, args.waves);
    if (args.profile)
      pattern += strengths(y, x) * (args.is_gain ? value - Real(args.pivot) : splat<Real>(1));
    if (args.coverage) pattern *= add_up(args.waves, args.coverage);
    values.set(y, x, value - pattern);
  });
  emit(tile, values, args.target);
}

KERNEL(stripe_removal, StripeRemoval, float)
KERNEL(stripe_removal, StripeRemoval, double)
