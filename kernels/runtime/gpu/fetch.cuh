// fetch on a GPU.
#pragma once
#include "walk.cuh"

// Fetches a window that needs no border rule and no mask. With N above 1, it reads up to N - 1
// pixels beyond each side of the window, and stores none of them.
template <class T, int N, class Real>
DEVICE bool fetch_inside(const Source& source, const char* corner, Window window, Plane<Real> into,
                         Reading<Real> reading) {
  constexpr int BATCH = SPECIALISED && N * sizeof(T) <= 16 ? 6 : 4;
  const Nodata<T> nodata(source);
  const int lead = window.x & (N - 1);
  const bool is_ragged = (lead | window.width) & (N - 1);
  const auto down = stride_down<N>(source.pixels);
  bool has_missing = false;
  each_column<N>((lead + window.width + N - 1) / N, [&](int column, int top, int step) INLINE {
    const int x = column * N - lead;
    const char* from = corner + Offset(top) * down + x * stride_across(source.pixels, source.type);
    auto read = [&](int) INLINE {
      const char* pixels = from;
      from += Offset(step) * down;
      if constexpr (N == 1)
        return Pack<T, 1>{{__ldg((const T*)pixels)}};
      else
        return *(const Pack<T, N>*)pixels;
    };
    down_column<BATCH>(window.height, top, step, read, [&](int y, Pack<T, N> stored) INLINE {
      UNROLL for (int i = 0; i < N; ++i) {
        const bool is_wanted = !is_ragged || unsigned(x + i) < unsigned(window.width);
        const bool is_missing = nodata.matches(stored.at[i]);
        has_missing |= is_missing & is_wanted;
        if (is_wanted) into.from(top, x).set(y, i, reading(stored.at[i], is_missing));
      }
    });
  });
  return has_missing;
}

// The same from scratch, for a window that begins within the region there. Rows below it become 0.
template <class Real>
DEVICE bool fetch_handed_over(const Tile& tile, const Source& source, Window window,
                              Plane<Real> into, Reading<Real> reading) {
  const Handover& handover = source.handover;
  const InChain& place = tile.in_chain;
  const int below = place.rows + handover.reach_y - window.y;
  const int beside = place.columns + handover.reach_x - window.x;
  // What holds for the last tile is known, and holds for all.
  const bool has_rows = place.last_top + window.height <= below;
  const bool has_columns = place.last_left + window.width <= beside;
  const int height = has_rows ? window.height : min_of(window.height, below - place.top);
  const Plane<Real> from =
      tile.plane<Real>(handover.slot)
          .from(handover.reach_y + place.top + window.y, handover.reach_x + place.left + window.x);
  const Nodata<Real> nodata(source);
  bool has_missing = false;
  each_column<1>(window.width, [&](int x, int top, int step) INLINE {
    const Plane<Real> column = from.from(top, has_columns ? x : min_of(x, beside - place.left - 1));
    auto copy = [&](int y) INLINE {
      const Real value = column(y, 0);
      has_missing |= nodata.matches(value);
      into.from(top, x).set(y, 0, reading(value, nodata.matches(value)));
    };
    int y = 0;
    UNROLL for (; y + step <= height; y += step)
      copy(y);
    if (y + top < height) copy(y);
    for (y = (height > 0 ? height : 0) + top; !has_rows && y < window.height; y += step)
      into.set(y, x, 0);
  });
  return has_missing;
}

// Where a row or a column of the extended image lies, in bytes. A pixel's place is the sum of both.
// In a Handover, places count values.
struct Place {
  Offset pixels, mask;
};

// Stands for a place beyond a constant border. It stays far below 0 when another is added.
constexpr Offset NOWHERE = -(1ll << 61);

// Returns the place in a Handover of the pixel `distance` from the chain's tile, or the nearest.
DEVICE int index_in_region(Offset distance, int reach, int length) {
  const int index = int(distance) + reach;
  return index < 0 ? 0 : min_of(index, length + 2 * reach - 1);
}

DEVICE Place place_of_row(const Tile& tile, const Source& source, Offset z, Offset y) {
  z = extend(z, source.depth, source.border), y = extend(y, source.height, source.border);
  if (source.border == Border::Constant && (z == OUTSIDE || y == OUTSIDE)) return {NOWHERE, 0};
  if (const Handover& handover = source.handover; is_in(Storage::Scratch, handover)) {
    const InChain& place = tile.in_chain;
    return {index_in_region(y - tile.y + place.top, handover.reach_y, place.rows) *
                handover.slot.stride,
            0};
  }
  return {(Offset)address(source.pixels, tile.batch, z, y, 0),
          (Offset)address(source.nodata_mask, tile.batch, z, y, 0)};
}

DEVICE Place place_of_column(const Tile& tile, const Source& source, Offset x) {
  x = extend(x, source.width, source.border);
  if (source.border == Border::Constant && x == OUTSIDE) return {NOWHERE, 0};
  if (const Handover& handover = source.handover; is_in(Storage::Scratch, handover)) {
    const InChain& place = tile.in_chain;
    return {index_in_region(x - tile.x + place.left, handover.reach_x, place.columns), 0};
  }
  if (source.pixels.is_aligned) x = int(x);
  return {x * stride_across(source.pixels, source.type), x * source.nodata_mask.stride[3]};
}

template <class Real>
struct Pixel {
  Real value;
  bool is_missing;
};

template <class Real>
DEVICE Pixel<Real> pixel_at(const Tile& tile, const Source& source, Place row, Place column) {
  const Offset at = row.pixels + column.pixels;
  if (source.border == Border::Constant && at < 0)
    return {Real(source.cval), source.cval != source.cval};
  if (is_in(Storage::Scratch, source.handover)) {
    const Real value = tile.plane<Real>(source.handover.slot).data[int(at)];
    return {value, Nodata<Real>(source).matches(value)};
  }
  Pixel<Real> pixel = with_type(source.type, [&](auto zero) INLINE {
    const auto stored = __ldg((const decltype(zero)*)at);
    return Pixel<Real>{Real(stored), Nodata<decltype(zero)>(source).matches(stored)};
  });
  if (source.nodata_mask.data) pixel.is_missing |= __ldg((const char*)row.mask + column.mask) != 0;
  return pixel;
}

// Fetches any window. The general instance saves registers and code, and a specialised one time.
template <class Real>
DEVICE bool fetch_anywhere(const Tile& tile, const Source& source, Window window, Plane<Real> into,
                           Reading<Real> reading) {
  const Offset top = tile.y + window.y, left = tile.x + window.x;
  const int z = tile.z + window.z;
  bool has_missing = false;
  if constexpr (SPECIALISED) {
    each_column<1>(window.width, [&](int x, int first, int step) INLINE {
      const Place column = place_of_column(tile, source, left + x);
      auto read = [&](int y) INLINE {
        return pixel_at<Real>(tile, source, place_of_row(tile, source, z, top + first + y), column);
      };
      down_column<4>(window.height, first, step, read, [&](int y, auto pixel) INLINE {
        has_missing |= pixel.is_missing;
        into.set(first + y, x, reading(pixel.value, pixel.is_missing));
      });
    });
  } else {
    ROLLED for (Cursor at(opaque(window.width)); at.y < window.height; at.advance()) {
      const Real value = read_pixel<Real>(afresh(source), tile.batch, z, top + at.y, left + at.x);
      has_missing |= value != value;
      into.set(at.y, at.x, reading(value, value != value));
    }
  }
  return has_missing;
}

// The general instance has a loop for the two commonest types, and takes others pixel by pixel.
template <class T, class Real>
constexpr bool IS_COMMON =
    IS_REAL<T> ? sizeof(T) == sizeof(Real) : sizeof(Real) == 4 && T(-1) == 65535;

template <class Real>
DEVICE bool fetch(Tile& tile, const Source& image, Window window, Plane<Real> into,
                  Reading<Real> reading = {}) {
  const Source& source = afresh(image);
  const bool by_quads = takes_quads(tile, source.pixels);
  const int z = tile.z + window.z;
  const Offset top = tile.y + window.y, left = tile.x + window.x;
  const int right =
      by_quads ? (window.x + window.width + QUAD - 1) & -QUAD : window.x + window.width;
  const bool is_inside = !source.nodata_mask.data && z >= 0 && z < source.depth && top >= 0 &&
                         left >= 0 && top + window.height <= source.height &&
                         tile.x + right <= source.width;
  const char* corner = address(source.pixels, tile.batch, z, top, left);
  bool has_missing = false;
  const bool is_done =
      is_inside && with_type(source.type, [&](auto zero) INLINE {
        using T = decltype(zero);
        if constexpr (SPECIALISED) {
          if (const Handover& handover = source.handover; is_in(Storage::Scratch, handover)) {
            if (tile.in_chain.top + window.y < -handover.reach_y ||
                tile.in_chain.left + window.x < -handover.reach_x)
              return false;
            return has_missing = fetch_handed_over(tile, source, window, into, reading), true;
          }
          has_missing = by_quads ? fetch_inside<T, QUAD>(source, corner, window, into, reading)
                                 : fetch_inside<T, 1>(source, corner, window, into, reading);
        } else if constexpr (IS_COMMON<T, Real>) {
          has_missing = fetch_inside<T, 1>(source, corner, window, into, reading);
        }
        return SPECIALISED || IS_COMMON<T, Real>;
      });
  if (!is_done) has_missing = fetch_anywhere(tile, source, window, into, reading);
  return __syncthreads_or(has_missing);
}
