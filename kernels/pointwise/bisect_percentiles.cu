// Finds two percentiles of a short list, by bisection of the keys. It needs no histogram, which
// would be larger than the list.
#include "../runtime/reduce.cuh"
#include "percentiles.cuh"

struct BisectPercentiles {
  Grid grid;          // a tile for each plane
  const char* lists;  // (planes, length), with NaN for a missing pixel
  Index length;
  double shares[2];
  double* spans;
  Slot combining;
};

// How many pixels are at or below a threshold, the greatest of those, and the least of the others.
template <class Real>
struct Cut {
  Real threshold;
  int count;
  Real below, above;
};

// Counts for both cuts. Finding their neighbours too takes three times as long.
template <bool FINDS_NEIGHBOURS, class Real>
DEVICE void measure(const Tile& tile, const BisectPercentiles& args, Cut<Real> (&cuts)[2]) {
  using V = Lanes<Real>;
  const V top = splat<Real>(INFINITE);
  Tallies<Real> counts[2] = {};
  V below[2] = {-top, -top}, above[2] = {top, top};
  const Real* list = (const Real*)args.lists + Offset(tile.z) * args.length;
  each_listed(list, args.length, [&](V value) INLINE {
    UNROLL for (int i = 0; i < 2; ++i) {
      const auto is_below = value <= cuts[i].threshold;
      count_if(counts[i], is_below);
      if constexpr (FINDS_NEIGHBOURS) {
        below[i] = greater(is_below ? value : -top, below[i]);
        above[i] = lesser(is_below ? top : value, above[i]);  // which passes over NaN
      }
    }
  });
  UNROLL for (int i = 0; i < 2; ++i) {
    cuts[i].count = summed<int>(tile, args.combining, counts[i]);
    if constexpr (FINDS_NEIGHBOURS) {
      cuts[i].below = greatest_of<Real>(tile, args.combining, below[i]);
      cuts[i].above = least_of<Real>(tile, args.combining, above[i]);
    }
  }
}

template <class Real>
DEVICE void bisect_percentiles(Tile& tile, const BisectPercentiles& args) {
  // Now and then the bounds move to actual pixels, or ties would take a step for each bit.
  constexpr int STEPS_PER_MOVE = 5;
  Cut<Real> cuts[2] = {{-Real(INFINITE), 0, 0, 0}, {Real(INFINITE), 0, 0, 0}};
  measure<true>(tile, args, cuts);
  const int valid = cuts[1].count;
  const Real least = valid ? cuts[0].above : 0, greatest = valid ? cuts[1].below : 0;
  const FractionalRank sought[] = {{args.shares[0], valid}, {args.shares[1], valid}};
  Key<Real> low[2], high[2], middle[2];
  low[0] = low[1] = key_of<Real>(least), high[0] = high[1] = key_of<Real>(greatest);

  for (int step = 1;; ++step) {
    const bool is_settled = low[0] == high[0] && low[1] == high[1];
    const bool moves = is_settled || step % STEPS_PER_MOVE == 0;
    UNROLL for (int i = 0; i < 2; ++i) {
      middle[i] = low[i] + (high[i] - low[i]) / 2;
      cuts[i].threshold = value_of_key<Real>(middle[i]);
    }
    moves ? measure<true>(tile, args, cuts) : measure<false>(tile, args, cuts);
    if (is_settled) break;
    UNROLL for (int i = 0; i < 2; ++i) {
      if (cuts[i].count == sought[i].rank + 1)
        low[i] = high[i] = middle[i];
      else if (cuts[i].count > sought[i].rank)
        high[i] = moves ? min_of(key_of<Real>(cuts[i].below), middle[i]) : middle[i];
      else
        low[i] = moves ? min_of(key_of<Real>(cuts[i].above), high[i]) : middle[i] + 1;
    }
  }

  auto percentile = [&](int i) INLINE {
    const bool is_tied = cuts[i].count > sought[i].next_rank();
    return valid ? sought[i].between(cuts[i].below, is_tied ? cuts[i].below : cuts[i].above) : 0;
  };
  stage_pixels(1, 1, [&](int, int) INLINE {
    const double lower = percentile(0), upper = percentile(1);
    write_span((double*)args.spans + Offset(tile.z) * 3, lower, upper, least < lower,
               upper < greatest);
  });
}

KERNEL(bisect_percentiles, BisectPercentiles, float)
KERNEL(bisect_percentiles, BisectPercentiles, double)
