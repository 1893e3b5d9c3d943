// The medians of squares without missing pixels, by sorting networks that neighbours share.
#pragma once
#include "sorting_networks.cuh"

// Computes a run of medians down a column. Each row is sorted once, and each two results share the
// merge of the rows that both cover (A. Adams, Fast median filters using separable sorting
// networks).
template <int SIDE, class T>
DEVICE void run_of_medians(Plane<T> window, Plane<T> result) {
  using V = Lanes<T>;
  Sorted<V, SIDE> rows[RUN_HEIGHT + SIDE - 1];
  UNROLL for (int y = 0; y < RUN_HEIGHT + SIDE - 1; ++y) {
    Sorted<V, 1> pixels[SIDE];
    UNROLL for (int x = 0; x < SIDE; ++x)
      pixels[x] = {{load_once(window.at(y, x))}};
    rows[y] = merge_all<SIDE>(pixels);
    if (const int top = y - SIDE; top >= 0 && top % 2 == 0) {
      const auto shared = merge_all<SIDE - 1>(rows + top + 1);
      result.set(top, 0, rank_in_both<SIDE * SIDE / 2>(shared, rows[top]));
      result.set(top + 1, 0, rank_in_both<SIDE * SIDE / 2>(shared, rows[y]));
    }
  }
}

template <int SIDE, class T>
OUTLINED void square_medians(Tile& tile, Plane<T> window, Plane<T> result) {
  stage_runs<Axis::Y, T>(tile, tile.height, tile.width, [=](int y, int x) INLINE {
    ROLLED for (int abreast = 0; abreast < RUN_BREADTH * LANES<T>; abreast += LANES<T>)
      run_of_medians<SIDE>(window.from(y, x + abreast), result.from(y, x + abreast));
  });
}
