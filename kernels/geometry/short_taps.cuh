// A CPU's shortcut for the nearest pixel and for linear interpolation. These do so little for each
// pixel that fetching a box would double it, so they read the common types straight from the image.
#pragma once
#include "sampling.cuh"
#include "shortcut.cuh"
#include "stored_rows.cuh"

// Applies a border rule to indices, as far as one turn at an edge does it.
DEVICE Ints turned_back(Ints i, int size, Border border) {
  const int repeats = border == Border::Reflect;
  const Ints before = border == Border::Wrap ? i + size : -repeats - i;
  const Ints after = border == Border::Wrap ? i - size : 2 * size - 2 + repeats - i;
  if (border == Border::Constant || border == Border::Nearest)
    return lesser(greater(i, Ints{}), splat(size - 1));
  return i < 0 ? before : i >= size ? after : i;
}

// Interpolates at an edge or a hole. Returns false if a position is too far outside for that.
template <int TAPS, class T>
OUTLINED bool interpolate_with_care(const Sampling& sampling, const StoredPlane<T>& plane,
                                    const Placed (&placed)[2], Floats& result) {
  if (!all_of(is_near(placed))) return false;
  const Source& source = sampling.source;
  const Floats cval = splat(float(source.cval));
  const bool is_constant = source.border == Border::Constant;
  Ints taps[2][TAPS], is_cval[2][TAPS], is_inside = ~Ints{};
  UNROLL for (int axis = 0; axis < 2; ++axis) {
    const int size = axis ? source.width : source.height;

    UNROLL for (int j = 0; j < TAPS; ++j) {
      taps[axis][j] = turned_back(placed[axis].whole + j, size, source.border);
      is_cval[axis][j] = is_constant ? taps[axis][j] != placed[axis].whole + j : Ints{};
      is_inside &= (taps[axis][j] >= 0) & (taps[axis][j] < size);
    }
  }
  if (!all_of(is_inside)) return false;

  Floats pixels[TAPS][TAPS];
  UNROLL for (int k = 0; k < TAPS * TAPS; ++k) {
    const int i = k / TAPS, j = k % TAPS;
    const Lanes<unsigned> index =
        Lanes<unsigned>(taps[0][i]) * plane.stride + Lanes<unsigned>(taps[1][j]);
    const Ints words = gather<int>([&](int lane) INLINE {
      if constexpr (IS_REAL<T>) return int(bits_of(plane.pixels[index[lane]]));
      return int(plane.pixels[index[lane]]);
    });
    const Floats values = plane.marked(IS_REAL<T> ? Floats(words) : as_floats(words));
    pixels[i][j] = is_cval[0][i] | is_cval[1][j] ? cval : values;
  }
  auto read_row = [&](int i, Floats* row) INLINE { std::memcpy(row, pixels[i], sizeof pixels[i]); };
  const Interpolation<TAPS, float> weights(sampling.interpolator, placed[0].offset,
                                           placed[1].offset);
  result = weights.plain_sum(read_row);
  if (!are_finite<float>(result)) result = weights.sum_around_missing(read_row);
  return true;
}

// One row of a tile. Placing its taps and reading them are loops of their own, because together
// they make a chain too long for a processor to overlap.
struct PlacedRow {
  alignas(VECTOR_BYTES) unsigned index[WIDEST_WARP_TILE];
  alignas(VECTOR_BYTES) float offset[2][WIDEST_WARP_TILE];
  bool is_easy[WIDEST_WARP_TILE / LANES<float>];  // all taps of a vector are inside, and valid
};

// `last` has the last places at which the taps may begin.
template <int TAPS, class Row>
OUTLINED void place_inside(Row row, int width, unsigned stride, const int (&last)[2],
                           PlacedRow& __restrict placed) {
  using Naturals = Lanes<unsigned>;
  const Naturals last_y = splat<unsigned>(last[0]), last_x = splat<unsigned>(last[1]);
  for (size_t x = 0; x < size_t(width); x += LANES<float>, row.advance(LANES<float>)) {
    const Placed down = row(0), across = row(1);
    const Naturals top = Naturals(down.whole), left = Naturals(across.whole);
    const Ints is_inside = (lesser(top, last_y) == top) & (lesser(left, last_x) == left);
    placed.is_easy[x / LANES<float>] = all_of(is_inside & down.is_usable & across.is_usable);
    store(placed.index + x, top * stride + left);
    if (TAPS > 1)
      store(placed.offset[0] + x, down.offset), store(placed.offset[1] + x, across.offset);
  }
}

// Interpolates between the pixels that read_row(i, pixels) gives. At a hole the result is NaN.
template <int TAPS, class T, class ReadRow>
DEVICE Floats blended(Floats offset_y, Floats offset_x, ReadRow read_row) {
  Floats rows[TAPS];
  UNROLL for (int i = 0; i < TAPS; ++i) {
    Floats pixels[TAPS];
    read_row(i, pixels);
    rows[i] = TAPS == 1 ? pixels[0] : pixels[0] + offset_x * (pixels[TAPS - 1] - pixels[0]);
  }
  if (TAPS == 1) return IS_REAL<T> ? rows[0] + (rows[0] - rows[0]) : rows[0];  // for infinities
  return rows[0] + offset_y * (rows[TAPS - 1] - rows[0]);
}

// Interpolates the easy vectors of a row, and takes that mark from those that meet a hole.
template <int TAPS, class T>
OUTLINED void interpolate_inside(const StoredPlane<T> plane, PlacedRow& __restrict placed,
                                 int width, Offset lookahead, float* __restrict result) {
  const T* const lines[2] = {plane.pixels, plane.pixels + plane.stride};
  const char* const ahead = (const char*)plane.pixels + lookahead;
  for (size_t x = 0; x < size_t(width); x += LANES<float>) {
    if (!placed.is_easy[x / LANES<float>]) continue;
    const unsigned* indices = placed.index + x;
    prefetch(ahead + indices[0] * sizeof(T));
    const Floats value = blended<TAPS, T>(load(placed.offset[0] + x), load(placed.offset[1] + x),
                                          [&](int i, Floats* pixels) INLINE {
                                            plane.template read<TAPS>(lines[i], indices, pixels);
                                          });
    if (TAPS > 1 && plane.may_have_missing())
      placed.is_easy[x / LANES<float>] = all_of(value - value == 0);
    store(result + x, value);
  }
}

// Interpolates a vector that is not easy. Returns false if it lies far outside the image.
template <int TAPS, class T, class Row>
DEVICE bool interpolate_anywhere(const Sampling& sampling, const StoredPlane<T>& plane,
                                 const Row& row, float* result) {
  const Source& source = sampling.source;
  const Placed here[2] = {row(0), row(1)};
  auto is_beyond = [](Ints whole, int size) INLINE { return (whole <= -TAPS) | (whole >= size); };
  const Ints is_outside =
      is_beyond(here[0].whole, source.height) | is_beyond(here[1].whole, source.width);
  const bool is_cval = source.border == Border::Constant && all_of(is_outside & is_near(here));
  Floats value = splat(float(source.cval));
  if (!is_cval && !interpolate_with_care<TAPS>(sampling, plane, here, value)) return false;
  store(result, here[0].is_usable & here[1].is_usable ? value : splat(MISSING));
  return true;
}

// Each of the walks returns false, with its result half made, at a position far outside the image.
template <int TAPS, class T, class Row>
OUTLINED bool walk_by_indices(const Tile& tile, const Sampling& sampling, const PixelMap& map,
                              Offset lookahead, Plane<float> result) {
  const StoredPlane<T> plane(tile, sampling.source);
  const int last[2] = {int(sampling.source.height) - TAPS - !IS_REAL<T>,
                       int(sampling.source.width) - TAPS};
  PlacedRow placed;
  const bool* const end = placed.is_easy + (tile.columns + LANES<float> - 1) / LANES<float>;
  for (int y = 0; y < tile.rows; ++y) {
    Row row(tile, map, y);
    place_inside<TAPS>(row, tile.columns, plane.stride, last, placed);
    interpolate_inside<TAPS>(plane, placed, tile.columns, lookahead, result.at(y, 0));
    int x = 0;
    for (const bool* at = placed.is_easy; at < end; ++at) {
      if (*at && !(at = (const bool*)std::memchr(at, false, end - at))) break;
      const int next = (at - placed.is_easy) * LANES<float>;
      row.advance(next - x), x = next;
      if (!interpolate_anywhere<TAPS>(sampling, plane, row, result.at(y, x))) return false;
    }
  }
  return true;
}

// For an affine map that hardly turns or scales. Its taps lie side by side in long runs, each of
// which ends where an offset leaves the range from 0 to 1.
template <int TAPS, class T>
OUTLINED bool walk_by_runs(const Tile& tile, const Sampling& sampling, const PixelMap& map,
                           Offset lookahead, Plane<float> result) {
  constexpr float ROUNDING = 1e-6f, STANDSTILL = 1e-13f;  // of an offset, and of a slope
  const StoredPlane<T> plane(tile, sampling.source), in_registers = plane;
  const int height = sampling.source.height, width = sampling.source.width;
  for (int y = 0; y < tile.rows; ++y) {
    AffineRow<TAPS == 1> row(tile, map, y);
    const float drift[2] = {float(row.slope[0]), float(row.slope[1] - 1)};
    for (int x = 0, done; x < tile.columns; x += done, row.advance(done)) {
      const Placed start[2] = {row(0), row(1)};
      const int top = start[0].whole[0], left = start[1].whole[0];
      const bool is_inside = top >= 0 && top <= height - TAPS && left >= 0 && left < width;
      float run =
          is_inside ? lesser(width - TAPS + 1 - left, round_up(tile.columns - x, LANES<float>)) : 0;
      UNROLL for (int axis = 0; axis < 2; ++axis) {
        const float room = drift[axis] > 0 ? 1 - start[axis].offset[0] : start[axis].offset[0];
        if (fabsf(drift[axis]) > STANDSTILL)
          run = lesser(run, greater((room - ROUNDING) / fabsf(drift[axis]), 0.f));
      }
      Floats steps = as_floats(lane_numbers());
      float* const to = result.at(y, x);
      for (done = 0; done + LANES<float> <= int(run); done += LANES<float>, steps += LANES<float>) {
        const T* from = in_registers.pixels + Offset(top) * in_registers.stride + left + done;
        prefetch((const char*)from + lookahead);
        const Floats value = blended<TAPS, T>(
            start[0].offset[0] + drift[0] * steps, start[1].offset[0] + drift[1] * steps,
            [&](int i, Floats* pixels) INLINE {
              UNROLL for (int j = 0; j < TAPS; ++j)
                pixels[j] = in_registers.read_run(from + Offset(i) * in_registers.stride + j);
            });
        if (TAPS > 1 && in_registers.may_have_missing() && !all_of(value - value == 0)) break;
        store(to + done, value);
      }
      if (done) continue;
      if (!interpolate_anywhere<TAPS>(sampling, plane, row, to)) return false;
      done = LANES<float>;
    }
  }
  return true;
}

// Interpolates a tile if Python has found that one of these walks suits it. Returns whether it has.
template <int TAPS>
DEVICE bool interpolate_short_taps(const Tile& tile, const Sampling& sampling, const PixelMap& map,
                                   const Shortcut& shortcut, Plane<float> result) {
  auto by_type = [&](auto zero) INLINE {
    using T = decltype(zero);
    auto walk = walk_by_runs<TAPS, T>;
    if (shortcut.walk == Walk::Affine) walk = walk_by_indices<TAPS, T, AffineRow<TAPS == 1>>;
    if (shortcut.walk == Walk::Displaced) walk = walk_by_indices<TAPS, T, DisplacedRow<TAPS == 1>>;
    return walk(tile, sampling, map, shortcut.lookahead, result);
  };
  if (shortcut.walk == Walk::Boxed) return false;
  const Type type = sampling.source.type;
  return type == Type::Uint8    ? by_type(Byte())
         : type == Type::Uint16 ? by_type(Word())
                                : by_type(0.f);
}
