// The ranks that a filter keeps of each window, and their mean.
#pragma once
#include "../runtime/neighbourhood.cuh"
#include "../runtime/order.cuh"

struct KeptRanks {
  int first, last;
};

// Returns the mean of the kept ranks, given the values of the first and the last of them. `kept`
// has an entry for each number of valid pixels. Clamping turns all other pixels into one of the
// two.
template <class Real>
DEVICE Lanes<Real> mean_of_kept(Plane<Real> window, const Spans& spans, const KeptRanks* kept,
                                Tallies<Real> valid, Lanes<Real> low, Lanes<Real> high) {
  using V = Lanes<Real>;
  V sum = {};
  ROLLED for (int i = 0; i < spans.count; ++i) {  // row by row, to keep rounding small
    V part = {};
    for_each_cell<4>(single_span(spans, i), window.stride, [&](Offset at) INLINE {
      part += minimum(maximum(load(window.data + at), low), high) - low;
    });
    sum += part;
  }
  const V beyond = for_each_lane<V>(valid, [=](int n) INLINE { return n - 1 - kept[n].last; });
  const V count =
      for_each_lane<V>(valid, [=](int n) INLINE { return kept[n].last - kept[n].first + 1; });
  return low + (sum - beyond * (high - low)) / count;
}
