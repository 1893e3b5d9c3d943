// `slide` for the shortest lists of taps, whose sums take less time than a loop's counting.
#pragma once
#include "slide.cuh"

#ifdef __CUDACC__

// A GPU has specialised instances for this.
template <Axis AXIS, class Real>
DEVICE bool slide_short(Tile&, Plane<Real>, Plane<Real>, int, Taps) {
  return false;
}

#else
#include <utility>

// Returns load(from + K).
template <int K, class Real>
DEVICE Lanes<Real> load_neighbour(const Real* from) {
  constexpr int SHIFT = K % NEIGHBOURS<Real>;
  if constexpr (SHIFT == 0)
    return load(from + K);
  else
    return load_shifted<SHIFT>(from + K - SHIFT);
}

// The weights stay in registers.
template <Axis AXIS, class Real, int... K>
OUTLINED void slide_known(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps,
                          std::integer_sequence<int, K...>) {
  constexpr int COUNT = sizeof...(K);
  const Real w[] = {weight<Real>(taps.weights, taps.first + K)...};
  stage_runs<AXIS, Real>(tile, height, tile.width, [=](int y, int left) INLINE {
    UNROLL for (int j = 0; j < (AXIS == Axis::X ? RUN_VECTORS : RUN_BREADTH); ++j) {
      const int x = left + j * LANES<Real>;
      if constexpr (AXIS == Axis::X) {
        const Real* pixels = from.at(y, left) + j * LANES<Real>;
        store(to.at(y, left) + j * LANES<Real>, (... + (load_neighbour<K>(pixels) * w[K])));
      } else {
        Lanes<Real> sums[RUN_HEIGHT];
        UNROLL for (int row = 0; row < RUN_HEIGHT + COUNT - 1; ++row) {
          const Lanes<Real> value = load_once(from.at(y + row, x));
          UNROLL for (int i = 0; i < RUN_HEIGHT; ++i) {
            if (row == i) sums[i] = value * w[0];
            if (row > i && row - i < COUNT) sums[i] += value * w[row - i];
          }
        }
        UNROLL for (int i = 0; i < RUN_HEIGHT; ++i)
          to.set(y + i, x, sums[i]);
      }
    }
  });
}

// Does what `slide` does and returns true, if there are 3, 5, 7 or 9 taps.
template <Axis AXIS, class Real, int COUNT = 3>
DEVICE bool slide_short(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps) {
  if constexpr (COUNT > 9) {
    return false;
  } else {
    if (taps.count != COUNT)
      return slide_short<AXIS, Real, COUNT + 2>(tile, from, to, height, taps);
    slide_known<AXIS>(tile, from, to, height, taps, std::make_integer_sequence<int, COUNT>());
    return true;
  }
}

#endif
