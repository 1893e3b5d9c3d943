// Counts pixels in bins of unequal width, and maps them through a table with a value for each bin.
#include "radix.cuh"

// A key's first bits give its bin. Each further level splits that bin by the next few.
struct AdaptiveBins {
  KeyRule rule;
  int key_bits;
  Index levels;
  const int* splits;  // for each bin: 32 times the place of its first part, plus the number of bits
  Index last_level;   // the place of the first bin that is not split
};

struct CountBins {
  Grid grid;
  Source source;
  AdaptiveBins bins;
  Counts counts;
  Slot values;
};

struct LookUpBins {
  Grid grid;
  Source source;
  Target target;
  AdaptiveBins bins;
  const char* table;
  Slot values;
};

template <class Real>
DEVICE int bin_of(Real value, const AdaptiveBins& bins) {
  unsigned long long key = key_of(value, bins.rule);
  key <<= 64 - bins.key_bits;
  auto take = [&](int bits) INLINE {
    const int taken = int(key >> 32 >> (32 - bits));
    return key <<= bits, taken;
  };
  int bin = take(BIN_BITS);
  ROLLED for (int level = 0; level < bins.levels; ++level) {
    const unsigned split = bins.splits[bin];
    bin = split / 32 + take(split % 32);
  }
  return bin - bins.last_level;
}

template <class Real>
DEVICE void count_bins(Tile& tile, const CountBins& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Counts counts = args.counts;
  fetch(tile, args.source, own_window(tile), values);
  const AdaptiveBins bins = args.bins;  // copied as in histogram.cu
  const Tile own = tile;
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    const Real value = *values.at(y, x);
    if (value == value) tally(own, counts, bin_of(value, bins));
  });
}

template <class Real>
DEVICE void look_up_bins(Tile& tile, const LookUpBins& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Real* table = (const Real*)args.table;
  fetch(tile, args.source, own_window(tile), values);
  stage_own_pixels(tile, [&](int y, int x) INLINE {
    Real& value = *values.at(y, x);
    if (value == value) value = table[bin_of(value, args.bins)];
  });
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<LookUpBins> = true;

KERNEL(count_bins, CountBins, float)
KERNEL(count_bins, CountBins, double)
KERNEL(look_up_bins, LookUpBins, float)
KERNEL(look_up_bins, LookUpBins, double)
