// Turns rows into the lanes of vectors, so that a walk along them takes whole vectors at each step.
#pragma once
#include <utility>

#include "../cpu.h"

// Lane i of the result is lane INDEX[i] of `a` and `b`, laid end to end.
template <size_t... INDEX, class V>
DEVICE V shuffled(V a, V b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, INDEX...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){INDEX...});
#endif
}

template <class Real>
using EachLane = std::make_index_sequence<LANES<Real>>;

// Exchanges the odd groups of SIZE lanes in `a` with the even ones in `b`.
template <size_t SIZE, class V, size_t... I>
DEVICE void exchange(V& a, V& b, std::index_sequence<I...>) {
  constexpr size_t COUNT = sizeof...(I);
  const V evens = shuffled<(I & SIZE ? COUNT + I - SIZE : I)...>(a, b);
  b = shuffled<(I & SIZE ? COUNT + I : I + SIZE)...>(a, b), a = evens;
}

template <class Real, int SIZE = 1>
DEVICE void transpose(Lanes<Real> (&square)[LANES<Real>]) {
  if constexpr (SIZE < LANES<Real>) {
    UNROLL for (int i = 0; i < LANES<Real>; ++i) {
      if (!(i & SIZE)) exchange<SIZE>(square[i], square[i + SIZE], EachLane<Real>());
    }
    transpose<Real, 2 * SIZE>(square);
  }
}

// Up to LANES rows, one in each lane. The last one also fills the lanes that are left over.
template <class Real>
class RowsInLanes {
  Real* rows[LANES<Real>];

 public:
  RowsInLanes(Plane<Real> plane, int count) {
    for (int i = 0; i < LANES<Real>; ++i) rows[i] = plane.at(min_of(i, count - 1), 0);
  }

  // Each of these rounds `count` up to whole Lanes.
  void read(Lanes<Real>* to, int count) const {
    for (int x = 0; x < count; x += LANES<Real>) {
      Lanes<Real> square[LANES<Real>];
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        square[i] = load(rows[i] + x);
      transpose<Real>(square);
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        to[x + i] = square[i];
    }
  }
  void write(const Lanes<Real>* from, int count) const {
    for (int x = 0; x < count; x += LANES<Real>) {
      Lanes<Real> square[LANES<Real>];
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        square[i] = from[x + i];
      transpose<Real>(square);
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        store(rows[i] + x, square[i]);
    }
  }
};
