// fetch on a CPU: row by row, in loops simple enough for the compiler to vectorise.
#include <algorithm>
#include <type_traits>

#include "../bands.cuh"

namespace {

// Copies a row, which is all that one without missing pixels needs. Returns false if it has some.
template <class T, class Real>
DEVICE bool copy_row(const T* __restrict from, Real* __restrict to, int count) {
  int has_missing = 0;
#pragma GCC unroll 4
  for (int x = 0; x < count; ++x)
    to[x] = Real(from[x]), has_missing |= -int(!Nodata<T>::is_finite(from[x]));
  return !has_missing;
}

template <class Real, class Pixel, class IsMissing>
DEVICE bool decode_row(Real* __restrict to, int count, Reading<Real> reading, Pixel pixel,
                       IsMissing is_missing) {
  int has_missing = 0;
  for (int x = 0; x < count; ++x) {
    const auto stored = pixel(x);
    const bool missing = is_missing(stored, x);
    has_missing |= -int(missing), to[x] = reading(stored, missing);
  }
  return has_missing;
}

// Long integers and doubles are as a rule computed in double, and few images have signed bytes or
// 64-bit integers. Vector loops for these would only double the time of the build.
template <class T, class Real>
constexpr bool IS_RARE = std::is_same_v<T, signed char> || (!IS_REAL<T> && sizeof(T) == 8) ||
                         (sizeof(Real) == 4 && sizeof(T) >= 4 && !std::is_same_v<T, float>);

// Fetches pixels that lie inside the image. Each common layout gets a loop of its own.
template <class T, class Real>
DEVICE bool fetch_row(const Source& source, const char* from, const char* mask, Real* to, int count,
                      Reading<Real> reading, bool expects_missing) {
  const Offset step = source.pixels.stride[3], mask_step = source.nodata_mask.stride[3];
  const Nodata<T> nodata(source);
  auto decode = [&](auto pixel, auto is_missing)
                    INLINE { return decode_row(to, count, reading, pixel, is_missing); };
  auto packed = [=](int x) INLINE { return ((const T*)from)[x]; };
  auto strided = [=](int x) INLINE { return *(const T*)(from + x * step); };
  auto by_value = [=](T stored, int) INLINE { return nodata.matches(stored); };

  if constexpr (!IS_RARE<T, Real>) {
    if (!mask && step != sizeof(T)) return decode(strided, by_value);
    if (!mask && source.has_nodata) return decode(packed, by_value);
    if (!mask) {
      if (!expects_missing && reading.keeps_valid && copy_row((const T*)from, to, count))
        return false;
      return decode(packed, [](T stored, int) INLINE { return !Nodata<T>::is_finite(stored); });
    }
    if (step == sizeof(T) && mask_step == 1)
      return decode(
          packed, [=](T stored, int x) INLINE { return nodata.matches(stored) | (mask[x] != 0); });
  }
  return decode(strided, [=](T stored, int x) INLINE {
    return nodata.matches(stored) || (mask && mask[x * mask_step]);
  });
}

// Fills the window's columns from `first` up to `last` with the image's columns from x on.
template <class T, class Real>
OUTLINED bool fetch_rows(const Tile& tile, const Source& source, Window window, Plane<Real> into,
                         const Reading<Real> reading, int first, int last, Offset z, Offset x) {
  const bool outside_is_missing = source.cval != source.cval;
  bool has_missing = false;
  for (int i = 0; i < window.height; ++i) {
    Real* row = into.at(i, first);
    const int count = last - first;
    const Offset y = extend(tile.y + window.y + i, source.height, source.border);
    if (z == OUTSIDE || y == OUTSIDE || x == OUTSIDE) {
      std::fill_n(row, count, reading(outside_is_missing ? 0 : source.cval, outside_is_missing));
      has_missing |= outside_is_missing;
      continue;
    }
    auto at = [&](const Array& array)
                  INLINE { return array.data ? address(array, tile.batch, z, y, x) : nullptr; };
    has_missing |= fetch_row<T>(source, at(source.pixels), at(source.nodata_mask), row, count,
                                reading, has_missing);
  }
  return has_missing;
}

// Beyond an edge, a column as a rule repeats one that has just been fetched.
template <class T, class Real>
bool fetch_window(const Tile& tile, const Source& source, Window window, Plane<Real> into,
                  const Reading<Real> reading) {
  const Offset z = extend(tile.z + window.z, source.depth, source.border);
  const Offset left = tile.x + window.x;
  const int first = std::clamp<Offset>(-left, 0, window.width);
  const int last = std::clamp<Offset>(source.width - left, first, window.width);
  auto fetch_columns = [&](int from, int to, Offset x) INLINE {
    return from < to && fetch_rows<T>(tile, source, window, into, reading, from, to, z, x);
  };
  bool has_missing = fetch_columns(first, last, left + first);

  auto fill_beyond = [&](int from, int to) INLINE {
    if (source.border == Border::Constant)
      return void(has_missing |= fetch_columns(from, to, OUTSIDE));
    for (int j = from; j < to;) {
      const Offset x = extend(left + j, source.width, source.border), same = x - left;
      if (same >= first && same < last && to - from < 2 * LANES<float>) {
        for (int i = 0; i < window.height; ++i) *into.at(i, j) = *into.at(i, same);
        ++j;
        continue;
      }
      // More columns, or farther ones, come in runs that rise, fall or stay at the edge.
      const Offset step = extend(left + j + 1, source.width, source.border) - x;
      const bool stays = source.border == Border::Nearest;
      const Offset longest = stays ? to - j : step == 1 ? source.width - x : step == -1 ? x + 1 : 1;
      const int run = std::min<Offset>(to - j, longest);
      has_missing |= fetch_columns(j, j + (stays ? 1 : run), step == -1 ? x - run + 1 : x);
      for (int i = 0; i < window.height && step != 1; ++i) {
        Real* row = into.at(i, j);
        stays ? std::fill(row + 1, row + run, *row) : std::reverse(row, row + run);
      }
      j += run;
    }
  };
  fill_beyond(0, first), fill_beyond(last, window.width);
  return has_missing;
}

// Fetches from the region that an earlier link has handed over, as from an image of its own.
template <class Real>
bool fetch_handed_over(const Tile& tile, Source source, Window window, Plane<Real> into,
                       Reading<Real> reading) {
  const Plane<Real> plane = tile.plane<Real>(source.handover.slot);
  const Stretch down = tile.rows_within(source.handover.reach_y, source.height);
  const Stretch across = tile.columns_within(source.handover.reach_x, source.width);
  source.pixels.data = (char*)plane.data;
  source.pixels.stride[0] = source.pixels.stride[1] = 0;
  source.pixels.stride[2] = plane.stride * sizeof(Real), source.pixels.stride[3] = sizeof(Real);
  source.height = down.end - down.start, source.width = across.end - across.start;
  Tile within = tile;
  within.y -= down.start, within.x -= across.start;
  return fetch_window<Real>(within, source, window, into, reading);
}

}  // namespace

void expect(Tile& tile, const Source& source, Window window) {
  const Offset z = tile.z + window.z, pixel_bytes = source.pixels.stride[3];
  const Offset top = std::max<Offset>(tile.y + window.y, 0);
  const Offset left = std::max<Offset>(tile.x + window.x, 0);
  const Offset rows = std::min(tile.y + window.y + window.height, source.height) - top;
  const Offset columns = std::min(tile.x + window.x + window.width, source.width) - left;
  if (source.handover.storage == Storage::Scratch) return;
  if (z < 0 || z >= source.depth || rows <= 0 || columns <= 0) return;
  if (pixel_bytes != with_type(source.type, [](auto zero) { return Offset(sizeof zero); })) return;
  tile.next_input = {address(source.pixels, tile.batch, z, top, left), source.pixels.stride[2],
                     int(rows), int(columns * pixel_bytes), 0};
}

template <class Real>
bool fetch(Tile& tile, const Source& source, Window window, Plane<Real> into,
           Reading<Real> reading) {
  if (source.handover.storage == Storage::Scratch)
    return fetch_handed_over(tile, source, window, into, reading);
  // The next tile lies to the right, so that is where the same window will be wanted next.
  expect(tile, source, {window.z, window.y, window.x + window.width, window.height, tile.width});
  return with_type_for<Real>(source.type, [&](auto zero) {
    return fetch_window<decltype(zero)>(tile, source, window, into, reading);
  });
}

template bool fetch(Tile&, const Source&, Window, Plane<float>, Reading<float>);
template bool fetch(Tile&, const Source&, Window, Plane<double>, Reading<double>);
template bool fetch(Tile&, const Source&, Window, Plane<Byte>, Reading<Byte>);
template bool fetch(Tile&, const Source&, Window, Plane<Word>, Reading<Word>);
template bool fetch(Tile&, const Source&, Window, Plane<short>, Reading<short>);
