// Counts the valid pixels of each plane by their keys.
#include "percentiles.cuh"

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
DEVICE void count_bracketed(const Tile& tile, const Histogram& args, Plane<Real> values,
                            Region fetched, Region inside, Counts counts) {
  using Keys = Lanes<Key<Real>>;
  const int shift = args.shift;
  const Key<Real> known = NO_KEY<Real> << (shift + BIN_BITS);
  Key<Real> firsts[SOUGHT];
  UNROLL for (int i = 0; i < SOUGHT; ++i)
    firsts[i] = record_of<const long long>(tile, args.brackets)[i];
  // No valid pixel's key begins as that of a missing one does.
  stage<Real>(fetched.rows, fetched.columns, [&](int y, int x) INLINE {
    const Keys start = key_of<Real, Keys>(values(y, x)) & known;
    if (!any((start == firsts[0]) | (start == firsts[1]) | (start == firsts[2]) |
             (start == firsts[3])))
      return;
    for (int at = x; y < inside.rows && at < min_of(x + LANES<Real>, inside.columns); ++at) {
      const Key<Real> key = key_of<Real>(*values.at(y, at));
      int bracket = SOUGHT;
      UNROLL for (int i = SOUGHT - 1; i >= 0; --i)
        bracket = (key & known) == firsts[i] ? i : bracket;
      if (bracket < SOUGHT) tally(tile, counts, bracket * BINS + int(key >> shift & (BINS - 1)));
    }
  });
}

template <class Real, class Bin>
DEVICE void count_keys(const Tile& tile, Plane<Real> keys, Region fetched, Region inside,
                       Counts counts, Bin bin_of) {
  stage_pixels(fetched.rows, fetched.columns, [&](int y, int x) INLINE {
    const Key<Real> key = bits_of(*keys.at(y, x));
    if (key != NO_KEY<Real> && (!SPECIALISED || (y < inside.rows && x < inside.columns)))
      tally(tile, counts, bin_of(key));
  });
}

template <class Real>
DEVICE void histogram(Tile& tile, const Histogram& args) {
  Counts counts{record_of<long long>(tile, args.counts), 0};
  if (args.counts_apart) {
    const int bins = args.bins;
    counts.data += part_of(tile, args.grid) * bins;
    stage_pixels(1, bins, [=](int, int bin) INLINE { counts.data[bin] = 0; });
  }
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Region all = region_of(tile);
  for (int y = 0; y < all.rows; y += args.strip_rows)
    for (int x = 0; x < all.columns; x += args.strip_columns) {
      const Region fetched{min_of(all.rows - y, args.strip_rows),
                           min_of(all.columns - x, args.strip_columns)};
      const Region inside{tile.rows - y, min_of(tile.columns - x, fetched.columns)};
      fetch(tile, args.source, {0, y, x, fetched.rows, fetched.columns}, values);
      if (args.brackets.data) {
        count_bracketed(tile, args, values, fetched, inside, counts);
      } else if (args.splits.count) {
        turn_into_keys(values, fetched, args.rule);
        count_keys(tile, values, fetched, inside, counts, SplitBins<Real>(tile, args.splits));
      } else {
        turn_into_keys(values, fetched, args.rule, args.shift);
        count_keys(tile, values, fetched, inside, counts, [](Key<Real> key) INLINE { return key; });
      }
    }
}

KERNEL(histogram, Histogram, float)
KERNEL(histogram, Histogram, double)
