// Counts valid pixels by their key.
#include "radix.cuh"

constexpr int BINS = 1 << BIN_BITS, MAX_RANGES = 4;

struct Histogram {
  Grid grid;
  Source source;
  KeyRule rule;
  Index shift;  // a bin holds 2^shift keys
  Index ranges;
  unsigned long long first_keys[4];  // where each range of BINS bins begins
  Counts counts;
  Slot values;
};

template <class Real>
DEVICE void histogram(Tile& tile, const Histogram& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Counts counts = args.counts;
  fetch(tile, args.source, own_window(tile), values);
  // These are copied because the compiler would otherwise reload them after every count.
  const KeyRule rule = args.rule;
  const int shift = args.shift, ranges = args.ranges;
  Key<Real> first_keys[MAX_RANGES];
  UNROLL for (int range = 0; range < MAX_RANGES; ++range)
    first_keys[range] = args.first_keys[range];
  const Tile own = tile;
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    const Real value = *values.at(y, x);
    if (value != value) return;
    const Key<Real> key = key_of(value, rule);
    UNROLL for (int range = 0; range < MAX_RANGES; ++range) {
      if (range == ranges) return;
      const Key<Real> bin = (key - first_keys[range]) >> shift;
      if (key >= first_keys[range] && bin < BINS) tally(own, counts, range * BINS + int(bin));
    }
  });
}

KERNEL(histogram, Histogram, float)
KERNEL(histogram, Histogram, double)
