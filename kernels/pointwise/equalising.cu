// What histogram equalisation makes of a plane's counts: finer bins, and at last a table.
#include "percentiles.cuh"
#include "running_counts.cuh"

struct SplitCrowded {
  Grid grid;  // a tile for each plane
  Histograms histograms;
  unsigned* splits;  // (planes, bins); see Splits
  Slot firsts;       // for MAX_CHUNKS numbers
};

struct EqualisingTable {
  Grid grid;  // a tile for each plane
  Histograms histograms;
  double background;   // a value that more than this share of the pixels have is a background
  double first, last;  // what shares of 0 and 1 become
  char* table;         // (planes, bins)
};

// A bin with a share s of the pixels is split into s * BINS parts, rounded down to a power of 2.
template <class Real>
DEVICE void split_crowded(Tile& tile, const SplitCrowded& args) {
  const RunningCounts counts(tile, args.histograms);
  const long long valid = counts.total();
  unsigned* splits = (unsigned*)args.splits + Offset(tile.z) * args.histograms.bins;
  unsigned* parts = tile.plane<unsigned>(args.firsts).data;
  counts.each_chunk([&](int first, int end, long long, long long pixels, int chunk) INLINE {
    unsigned sum = 0;
    for (int bin = first; bin < end; ++bin) {
      const long long crowding = pixels ? counts.count(bin) * BINS : 0;
      unsigned bits = 0;
      while (crowding && crowding >= valid << (bits + 1)) ++bits;
      splits[bin] = 32 * sum + bits, sum += 1 << bits;
    }
    parts[chunk] = sum;
  });
  counts.each_chunk([&](int first, int end, long long, long long, int chunk) INLINE {
    unsigned before = 0;
    for (int earlier = 0; earlier < chunk; ++earlier) before += parts[earlier];
    for (int bin = first; bin < end; ++bin) splits[bin] += 32 * before;
  });
}

// A background would leave the pixels above it no room, so those on each side count by themselves.
template <class Real>
DEVICE void equalising_table(Tile& tile, const EqualisingTable& args) {
  const RunningCounts counts(tile, args.histograms);
  const long long valid = counts.total();
  const CountedBin median = counts.find(valid / 2);
  const long long darker = median.before, brighter = valid - darker - median.count;
  const bool has_background = brighter && double(median.count) > args.background * double(valid);
  const double level = has_background ? background_share(darker, brighter) : 0;
  const double low = args.first, high = args.last;
  Real* table = (Real*)args.table + Offset(tile.z) * args.histograms.bins;
  auto entry = [=](double share) INLINE { return Real(low * (1 - share) + high * share); };

  // From the bin `middle` on, the shares rise from `level` to 1 with the last `upper` pixels.
  const int middle = has_background ? median.bin : 0;
  const long long upper = has_background ? brighter : valid;
  const double lower_step = darker ? level / double(darker) : 0;
  const double upper_step = upper ? (1 - level) / double(upper) : 0;
  counts.each_chunk([&](int bin, int end, long long before, long long pixels, int) INLINE {
    for (; bin < min_of(middle, end); before += counts.count(bin++))
      table[bin] = entry(double(before) * lower_step);
    long long passed = before - (valid - upper);
    auto rising = [&]() INLINE {
      return entry(passed == upper ? 1 : level + double(passed) * upper_step);
    };
    const Real if_empty = rising();
    if (pixels)
      for (; bin < end; ++bin) passed += counts.count(bin), table[bin] = rising();
    else
      for (; bin < end; ++bin) table[bin] = if_empty;
  });
}

KERNEL(split_crowded, SplitCrowded, double)
KERNEL(equalising_table, EqualisingTable, float)
KERNEL(equalising_table, EqualisingTable, double)
