// Sorting networks, from Batcher's odd-even merge. They unroll into minima and maxima of
// registers, and the compiler drops those whose results go unused.
#pragma once
#include "../runtime/order.cuh"

template <class V, int N>
struct Sorted {
  V at[N ? N : 1];
};

template <int FIRST, class V, int N>
DEVICE auto every_second(const Sorted<V, N>& list) {
  constexpr int COUNT = (N + 1 - FIRST) / 2;
  Sorted<V, COUNT> half = {};
  UNROLL for (int i = 0; i < COUNT; ++i)
    half.at[i] = list.at[FIRST + 2 * i];
  return half;
}

template <class V, int A, int B>
DEVICE Sorted<V, A + B> merge(const Sorted<V, A>& a, const Sorted<V, B>& b) {
  if constexpr (A == 0) {
    return b;
  } else if constexpr (B == 0) {
    return a;
  } else if constexpr (A == 1 && B == 1) {
    return {{minimum(a.at[0], b.at[0]), maximum(a.at[0], b.at[0])}};
  } else {
    constexpr int EVENS = (A + 1) / 2 + (B + 1) / 2, ODDS = A + B - EVENS;
    const auto evens = merge(every_second<0>(a), every_second<0>(b));
    const auto odds = merge(every_second<1>(a), every_second<1>(b));
    Sorted<V, A + B> all;
    all.at[0] = evens.at[0];
    UNROLL for (int i = 0; i < (A + B - 1) / 2; ++i) {
      all.at[2 * i + 1] = minimum(odds.at[i], evens.at[i + 1]);
      all.at[2 * i + 2] = maximum(odds.at[i], evens.at[i + 1]);
    }
    if constexpr ((A + B) % 2 == 0)
      all.at[A + B - 1] = EVENS > ODDS ? evens.at[EVENS - 1] : odds.at[ODDS - 1];
    return all;
  }
}

// Merges COUNT lists. Pairs begin at even places, so calls that overlap by a pair share its work.
template <int COUNT, class V, int N>
DEVICE Sorted<V, COUNT * N> merge_all(const Sorted<V, N>* lists) {
  if constexpr (COUNT == 1) {
    return *lists;
  } else {
    constexpr int HALF = COUNT == 2 ? 1 : (COUNT + 2) / 4 * 2;
    return merge(merge_all<HALF>(lists), merge_all<COUNT - HALF>(lists + HALF));
  }
}

// Returns the value of this rank in both lists together. The second list is the shorter.
template <int RANK, class V, int A, int B>
DEVICE V rank_in_both(const Sorted<V, A>& a, const Sorted<V, B>& b) {
  static_assert(B <= RANK && RANK < A);
  V found = a.at[RANK];
  UNROLL for (int i = 0; i < B; ++i)
    found = minimum(found, maximum(a.at[RANK - 1 - i], b.at[i]));
  return found;
}
