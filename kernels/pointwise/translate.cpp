// Maps pixels of 8 or 16 bits through a table, from one stored type straight to another.
#include "translate.cuh"

#include "stored_values.h"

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

// Only the sizes of the two types matter.
template <class Real>
DEVICE void translate(Tile& tile, const Translate& args) {
  auto size_of = [](Type type) INLINE {
    return with_type(type, [](auto zero) INLINE { return sizeof zero; });
  };
  auto to = [&](auto result) INLINE {
    using To = decltype(result);
    (size_of(args.source.type) == 1
         ? translate_stored<Byte, To>
         : translate_stored<Word, To>)(tile, args.source.pixels, args.target.pixels,
                                       record_of<const To>(tile, args.tables));
  };
  switch (size_of(args.target.type)) {
    case 1: return to(Byte());
    case 2: return to(Word());
    case 4: return to(0u);
    default: return to(0ull);
  }
}

KERNEL(translate, Translate, float)
