// The extrema of stretches of a line, from which those of any window are put together.
#pragma once
#include "../runtime/order.cuh"

// One stage joins this many stretches of a line into a longer one.
constexpr int STRETCHES = 4;
// So many stages reach across 16384 pixels. A longer side is split among several launches.
constexpr int MAX_JOINS = 7;

template <bool MAXIMUM, class V>
DEVICE V better(V a, V b) {
  return MAXIMUM ? maximum(a, b) : minimum(a, b);
}

// A running extremum would not fill a vector along x, nor a GPU's block along either axis. Instead,
// `from` holds the extrema of stretches that are `step` values long, and this joins those that
// begin up to `last` further on.
template <bool MAXIMUM, class T>
OUTLINED void join_stretches(Tile& tile, Plane<T> from, Plane<T> to, int height, int width,
                             int step, int last) {
  const int second = min_of(step, last), third = min_of(2 * step, last);
  stage_ahead<T>(tile, height, width, [=](int y, int x) INLINE {
    const T* at = from.at(y, x);
    const Lanes<T> near = better<MAXIMUM>(load(at), load(at + second));
    to.set(y, x, better<MAXIMUM>(near, better<MAXIMUM>(load(at + third), load(at + last))));
  });
}
