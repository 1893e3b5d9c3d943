// What the two ways to find a pair of percentiles have in common.
#pragma once
#include "radix.cuh"

// A percentile lies `fraction` of the way from the pixel of this rank to the next.
struct FractionalRank {
  long long rank;
  double fraction;

  DEVICE FractionalRank(double share, long long valid) {
    const double place = share * double(valid > 1 ? valid - 1 : 0);
    rank = (long long)place, fraction = greater(place - double(rank), 0.);
  }

  DEVICE long long next_rank() const { return rank + (fraction > 0); }

  DEVICE double between(double below, double above) const {
    if (!(fraction > 0)) return below;
    return 2 * (below / 2 + (above / 2 - below / 2) * fraction);  // no difference overflows
  }
};

// Returns how far up the range to put a flat background, so that the pixels beside it show.
DEVICE double background_share(bool has_darker, bool has_brighter) {
  return !has_darker ? 0 : has_brighter ? 0.5 : 1;
}

// A span is three doubles: both percentiles, and the share of the range for a pixel at the first.
DEVICE void write_span(double* span, double low, double high, bool has_darker, bool has_brighter) {
  span[0] = low, span[1] = high;
  span[2] = low == high ? background_share(has_darker, has_brighter) : 0;
}

// Radix selection seeks the pixels below and above each percentile. A plane's brackets hold the
// least key that each may have, then how many pixels lie below that key, and last the valid ones.
constexpr int SOUGHT = 4;
constexpr int BRACKET_WORDS = 9;
