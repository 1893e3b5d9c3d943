// A CPU's access to pixels of 8 or 16 bits as they are stored, without a conversion to floats.
#pragma once
#include "records.cuh"

template <class T>
DEVICE T* row_of(const Tile& tile, const Array& image, int y) {
  return (T*)address(image, tile.batch, tile.z, tile.y + y, tile.x);
}

// Adds the tile's pixels to `counts`, by their bits with `flips` changed. Neighbours are often
// equal, and would wait for each other, so bytes go to several sets of counters in turn.
template <class T>
OUTLINED void count_stored(const Tile& tile, const Array& image, int flips, long long* counts) {
  constexpr int SETS = 4, AT_ONCE = 8;
  [[maybe_unused]] unsigned sets[SETS][256 + 16] = {};  // they begin in different cache sets
  const int columns = tile.columns;
  auto add = [&](T pixel, [[maybe_unused]] int turn) INLINE {
    if constexpr (sizeof(T) == 1)
      ++sets[turn % SETS][pixel];
    else
      ++counts[pixel ^ flips];
  };
  auto add_rows = [&](Offset step) INLINE {
    for (int y = 0; y < tile.rows; ++y) {
      const char* pixel = row_of<const char>(tile, image, y);
      int left = columns;
      for (; left >= AT_ONCE; left -= AT_ONCE, pixel += AT_ONCE * step) {
        T pixels[AT_ONCE];
        UNROLL for (int i = 0; i < AT_ONCE; ++i)
          pixels[i] = *(const T*)(pixel + i * step);
        UNROLL for (int i = 0; i < AT_ONCE; ++i)
          add(pixels[i], i);
      }
      for (; left; --left, pixel += step) add(*(const T*)pixel, 0);
    }
  };
  image.stride[3] == sizeof(T) ? add_rows(sizeof(T)) : add_rows(image.stride[3]);
  for (int half = 0; half < 256 && sizeof(T) == 1; half += 128) {
    for (int i = 0; i < 128; ++i) {
      const int bits = half + i;
      counts[(half ^ flips) + i] += sets[0][bits] + sets[1][bits] + sets[2][bits] + sets[3][bits];
    }
  }
}
