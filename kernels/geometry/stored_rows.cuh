// The parts of short_taps.cuh: positions along a row in 32-bit vectors, and pixels in their own
// type.
#pragma once
#include "../runtime/prefetch.cuh"
#include "pairs.cuh"
#include "pixel_map.cuh"

using Ints = Lanes<int>;

DEVICE bool all_of(Ints mask) {
#if VECTOR_BYTES == 32
  return _mm256_movemask_ps(Floats(mask)) == 0xff;
#else
  return are_finite<float>(Floats(~mask));  // a lane of ones is a NaN
#endif
}

DEVICE Ints lane_numbers() {
  return gather<int>([](int lane) INLINE { return lane; });
}

// The first tap along one axis, and the offset from it. If it is not usable, neither is that.
struct Placed {
  Ints whole;
  Floats offset;
  Ints is_usable;
};

DEVICE Ints is_near(const Placed (&placed)[2]) {
  constexpr int LIMIT = 1 << 19;
  const Ints y = placed[0].whole, x = placed[1].whole;
  return (lesser(y, x) > -LIMIT) & (greater(y, x) < LIMIT);
}

// Walks along a row of an affine map. A position beyond 2^19 comes out wrong, but no nearer.
template <bool SNAPS>
struct AffineRow {
  double start[2], slope[2];
  Doubles a, b;

  DEVICE AffineRow(const Tile& tile, const PixelMap& map, int y) {
    // This leaves the whole pixel in the high word of a double, and the offset in the low one.
    constexpr double SPLITTER = 0x1.8p20 + (SNAPS ? 0.5 : 0x1p-25);
    UNROLL for (int axis = 0; axis < 2; ++axis) {
      start[axis] = coefficient_in_row(map, axis, 0, tile.y + y) + SPLITTER;
      slope[axis] = coefficient_in_row(map, axis, 1, 0);
    }
    a = gather<double>([&](int k) INLINE { return tile.x + zipped_lane(0, k); }), b = a + 2;
  }

  DEVICE Placed operator()(int axis) const {
    const auto [low, high] = unzipped(slope[axis] * a + start[axis], slope[axis] * b + start[axis]);
    const Floats offset = as_floats(Ints(Lanes<unsigned>(low) >> 8)) * 0x1p-24f;
    return {Ints(Lanes<unsigned>(high) - unsigned(bits_of(0x1.8p20) >> 32)), offset, ~Ints{}};
  }

  DEVICE void advance(int pixels) { a += pixels, b += pixels; }
};

// Walks along a row of displacements.
template <bool SNAPS>
struct DisplacedRow {
  const float* shifts[2];
  Ints own[2];
  float longest;
  int ahead;

  DEVICE DisplacedRow(const Tile& tile, const PixelMap& map, int y)
      : shifts{shifts_of<float>(tile, map, 0, 0).at(y, 0),
               shifts_of<float>(tile, map, 1, 0).at(y, 0)},
        own{splat(int(map.origin[0] + tile.y + y)), int(map.origin[1] + tile.x) + lane_numbers()},
        longest(map.longest_shift),
        ahead(tile.width) {}

  DEVICE Placed operator()(int axis) const {
    prefetch((const char*)(shifts[axis] + ahead));
    const Floats shift = load(shifts[axis]);
    const Ints is_usable = magnitude(shift) <= longest;
    const Floats whole = lane_by_lane(shift, [](float v, int) INLINE { return floorf(v); });
    const Ints first = own[axis] + __builtin_convertvector(Floats(Ints(whole) & is_usable), Ints);
    return {SNAPS ? first - (shift - whole >= 0.5f) : first, shift - whole, is_usable};
  }

  DEVICE void advance(int pixels) { own[1] += pixels, shifts[0] += pixels, shifts[1] += pixels; }
};

// One plane of an image with packed rows, whose pixels are read by 32-bit indices.
template <class T>
struct StoredPlane {
  const T* pixels;
  unsigned stride;
  bool has_nodata;
  float nodata_low, nodata_high;

  DEVICE StoredPlane(const Tile& tile, const Source& source)
      : pixels((const T*)address(source.pixels, tile.batch, tile.z, 0, 0)),
        stride(source.pixels.stride[2] / sizeof(T)),
        has_nodata(source.has_nodata),
        nodata_low(value_of<T>(source.nodata_low)),
        nodata_high(value_of<T>(source.nodata_high)) {}

  DEVICE bool may_have_missing() const { return IS_REAL<T> || has_nodata; }

  DEVICE Floats marked(Floats values) const {
    if (!has_nodata) return values;
    return (values >= nodata_low) & (values <= nodata_high) ? splat(MISSING) : values;
  }

  // Reads TAPS pixels from each index on. Integers come four bytes at a time, so a row must follow.
  template <int TAPS>
  DEVICE void read(const T* from, const unsigned* indices, Floats* values) const {
    if constexpr (IS_REAL<T>) {
      gather_neighbours<TAPS>(from, indices, values);
    } else {
      constexpr int BITS = 8 * sizeof(T);
      const Ints words = gather<int>([=](int lane) INLINE {
        int word;
        std::memcpy(&word, from + indices[lane], sizeof word);
        return word;
      });
      UNROLL for (int j = 0; j < TAPS; ++j)
        values[j] = as_floats(words >> j * BITS & ((1 << BITS) - 1));
    }
    UNROLL for (int j = 0; j < TAPS; ++j)
      values[j] = marked(values[j]);
  }

  // Reads pixels that lie side by side.
  DEVICE Floats read_run(const T* from) const {
    if constexpr (IS_REAL<T>) return marked(load(from));
#if VECTOR_BYTES == 32  // GCC would widen these in two halves
    const Ints whole =
        Ints(sizeof(T) == 1 ? _mm256_cvtepu8_epi32(_mm_loadu_si64(from))
                            : _mm256_cvtepu16_epi32(_mm_loadu_si128((__m128i*)from)));
    return marked(as_floats(whole));
#else
    return marked(lane_by_lane(Floats{}, [=](float, int lane) INLINE { return from[lane]; }));
#endif
  }
};
