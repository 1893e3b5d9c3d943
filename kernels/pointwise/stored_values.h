// Loops of a CPU over pixels of 8 or 16 bits as they are stored, without a conversion to floats.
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

// Translates the first pixels of a packed row, and returns how many.
template <class From, class To>
class RowTranslator {
  const To* table;

 public:
  DEVICE explicit RowTranslator(const To* table) : table(table) {}

  DEVICE int operator()(const From* __restrict from, To* __restrict to, int count) const {
    constexpr int AT_ONCE = 16;
    int x = 0;
    for (; x + AT_ONCE <= count; x += AT_ONCE) {
      prefetch((const char*)(from + x) + BYTES_AHEAD),
          prefetch((const char*)(to + x) + BYTES_AHEAD);
      UNROLL for (int i = 0; i < AT_ONCE; ++i)
        to[x + i] = table[from[x + i]];
    }
    return x;
  }
};

#ifdef __AVX2__
#include <immintrin.h>

// A shuffle looks up 16 entries, and gives 0 for a negative index. So each half of the table is
// held as the changes from one row of 16 to the next, and a pixel collects those up to its own row.
template <>
class RowTranslator<Byte, Byte> {
  static constexpr int ROWS = 8;
  __m256i changes[2][ROWS];

 public:
  DEVICE explicit RowTranslator(const Byte* table) {
    for (auto& half : changes) {
      __m256i above = {};
      for (__m256i& change : half) {
        const __m256i row = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)table));
        change = row ^ above, above = row, table += 16;
      }
    }
  }

  DEVICE int operator()(const Byte* from, Byte* to, int count) const {
    const __m256i row_length = _mm256_set1_epi8(16);
    int x = 0;
    for (; x + 32 <= count; x += 32) {
      __m256i low = _mm256_loadu_si256((const __m256i*)(from + x)), found = {};
      __m256i high = low ^ _mm256_set1_epi8(-128);
      UNROLL for (int row = 0; row < ROWS; ++row) {
        found ^=
            _mm256_shuffle_epi8(changes[0][row], low) ^ _mm256_shuffle_epi8(changes[1][row], high);
        low = _mm256_subs_epi8(low, row_length), high = _mm256_subs_epi8(high, row_length);
      }
      _mm256_storeu_si256((__m256i*)(to + x), found);
    }
    return x;
  }
};
#endif

// Writes table[pixel] for each pixel of the tile.
template <class From, class To>
OUTLINED void translate_stored(const Tile& tile, const Array& source, const Array& target,
                               const To* table) {
  const Offset from_step = source.stride[3], to_step = target.stride[3];
  const bool is_packed = from_step == sizeof(From) && to_step == sizeof(To);
  const RowTranslator<From, To> translate_packed(table);
  const int columns = tile.columns;
  for (int y = 0; y < tile.rows; ++y) {
    const char* from = row_of<const char>(tile, source, y);
    char* to = row_of<char>(tile, target, y);
    int x = is_packed ? translate_packed((const From*)from, (To*)to, columns) : 0;
    for (; x < columns; ++x) *(To*)(to + x * to_step) = table[*(const From*)(from + x * from_step)];
  }
}
