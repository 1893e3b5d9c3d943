// A step of radix selection: narrows each sought pixel down to the bin that holds its rank.
#include "percentiles.cuh"
#include "running_counts.cuh"

struct NarrowBrackets {
  Grid grid;  // a tile for each plane
  Histograms histograms;
  KeyRule rule;
  Index shift;
  double shares[2];
  const long long* brackets;  // absent in the first step
  long long* narrowed;
  double* spans;  // present in the last step
};

DEVICE double value_by_rule(unsigned long long key, KeyRule rule) {
  if (rule.bits <= BIN_BITS) return int(key) + rule.min_value;
  return rule.bits == KEY_BITS<float> ? value_of_key<float>(key) : value_of_key<double>(key);
}

template <class Real>
DEVICE void narrow_brackets(Tile& tile, const NarrowBrackets& args) {
  const RunningCounts counts(tile, args.histograms);
  const long long* old = args.brackets;
  if (old) old += Offset(tile.z) * BRACKET_WORDS;
  long long* narrowed = (long long*)args.narrowed + Offset(tile.z) * BRACKET_WORDS;
  const long long valid = old ? old[2 * SOUGHT] : counts.total();
  const FractionalRank lower(args.shares[0], valid), upper(args.shares[1], valid);

  stage_pixels(1, 1, [&](int, int) INLINE {
    long long up_to_last = 0;
    ROLLED for (int i = 0; i < SOUGHT; ++i) {
      const FractionalRank percentile = i < 2 ? lower : upper;
      int bracket = 0;  // equal brackets were counted as the first of them
      while (old && old[bracket] != old[i]) ++bracket;
      const long long skipped = old ? old[SOUGHT + i] - counts.below(bracket * BINS) : 0;
      const CountedBin found =
          counts.find((i % 2 ? percentile.next_rank() : percentile.rank) - skipped);
      // It lies within the bracket, unless rounding has changed pixels that were computed anew.
      const unsigned long long bin =
          valid ? lesser(greater(found.bin - bracket * BINS, 0), BINS - 1) : 0;
      narrowed[i] = (old ? old[i] : 0) + (bin << args.shift);
      narrowed[SOUGHT + i] = skipped + found.before;
      up_to_last = skipped + found.before + found.count;
    }
    narrowed[2 * SOUGHT] = valid;
    if (!args.spans) return;
    auto value = [&](int i) INLINE { return valid ? value_by_rule(narrowed[i], args.rule) : 0; };
    write_span((double*)args.spans + Offset(tile.z) * 3, lower.between(value(0), value(1)),
               upper.between(value(2), value(3)), narrowed[SOUGHT] > 0, up_to_last < valid);
  });
}

KERNEL(narrow_brackets, NarrowBrackets, double)
