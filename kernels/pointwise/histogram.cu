// Counts the valid pixels of each plane by their keys.
#include "percentiles.cuh"
#include "stored_values.h"

struct Histogram {
  Grid grid;
  Source source;
  KeyRule rule;
  Index shift;     // a bin holds 2^shift keys
  Array brackets;  // if present, there are BINS bins from the least key of each sought pixel on
  Splits splits;
  Array counts;
  Index bins;
  bool counts_apart;  // each tile has counters of its own; else all add to those of their plane
  int strip_rows, strip_columns;  // a tile is fetched in strips, so that it may be large
  Slot values;
};

// Few pixels lie in the brackets, so Lanes are tested at once.
template <class Real>
DEVICE void count_bracketed(const Tile& tile, const Histogram& args, OwnPixels<Real> values,
                            Region fetched, Region inside, Counts counts) {
  using Keys = Lanes<Key<Real>>;
  const int shift = args.shift;
  const Key<Real> known = NO_KEY<Real> << (shift + BIN_BITS);
  Key<Real> firsts[SOUGHT];
  UNROLL for (int i = 0; i < SOUGHT; ++i)
    firsts[i] = record_of<const long long>(tile, args.brackets)[i];
  // No valid pixel's key begins as that of a NaN or an infinity does.
  stage<Real>(fetched.rows, fetched.columns, [&](int y, int x) INLINE {
    const Keys start = key_of<Real, Keys>(values(y, x)) & known;
    if (!any((start == firsts[0]) | (start == firsts[1]) | (start == firsts[2]) |
             (start == firsts[3])))
      return;
    for (int at = x; y < inside.rows && at < min_of(x + LANES<Real>, inside.columns); ++at) {
      const Key<Real> key = key_of<Real>(*values.plane.at(y, at));
      int bracket = SOUGHT;
      UNROLL for (int i = SOUGHT - 1; i >= 0; --i)
        bracket = (key & known) == firsts[i] ? i : bracket;
      if (bracket < SOUGHT) tally(tile, counts, bracket * BINS + int(key >> shift & (BINS - 1)));
    }
  });
}

#ifndef __CUDACC__
// Returns false if the pixels are no short integers, or if a mask hides some.
static bool count_as_stored(const Tile& tile, const Histogram& args, long long* counts) {
  const Source& source = args.source;
  const int bits = args.rule.bits, min_value = args.rule.min_value;
  if (bits > BIN_BITS || source.nodata_mask.data) return false;
  (bits == 8 ? count_stored<Byte> : count_stored<Word>)(tile, source.pixels, -min_value, counts);
  for (auto value = source.nodata_low.whole; source.has_nodata && value <= source.nodata_high.whole;
       ++value)
    counts[value - min_value] = 0;
  return true;
}
#endif

template <class Real>
DEVICE void histogram(Tile& tile, const Histogram& args) {
  Counts counts{record_of<long long>(tile, args.counts), 0};
  if (args.counts_apart) {
    const int bins = args.bins;
    counts.data += part_of(tile, args.grid) * bins;
    stage_pixels(1, bins, [=](int, int bin) INLINE { counts.data[bin] = 0; });
  }
#ifndef __CUDACC__
  if (count_as_stored(tile, args, counts.data)) return;
#endif
  const Region all = region_of(tile);
  for (int y = 0; y < all.rows; y += args.strip_rows)
    for (int x = 0; x < all.columns; x += args.strip_columns) {
      const Region fetched{min_of(all.rows - y, args.strip_rows),
                           min_of(all.columns - x, args.strip_columns)};
      const Region inside{tile.rows - y, min_of(tile.columns - x, fetched.columns)};
      const Window strip{0, y, x, fetched.rows, fetched.columns};
      const OwnPixels<Real> values = read_own<Real>(tile, args.source, strip, args.values);
      auto count = [&](int shift, auto bin_of) INLINE {
        stage_keys(values, fetched, args.rule, shift, [&](int y, int x, Key<Real> key) INLINE {
          if (key != NO_KEY<Real> && (!SPECIALISED || (y < inside.rows && x < inside.columns)))
            tally(tile, counts, bin_of(key));
        });
      };
      if (args.brackets.data)
        count_bracketed(tile, args, values, fetched, inside, counts);
      else if (args.splits.count)
        count(0, SplitBins<Real>(tile, args.splits));
      else
        count(args.shift, [](Key<Real> key) INLINE { return key; });
    }
}

KERNEL(histogram, Histogram, float)
KERNEL(histogram, Histogram, double)
