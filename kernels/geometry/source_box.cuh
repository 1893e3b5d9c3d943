// A CPU's shortcut for a smooth map: it fetches the box of the source that lies under a tile, and
// interpolates in that. Types, borders and holes are then dealt with once for each pixel and not
// for each tap, and memory is read along its rows.
#pragma once
#include "../runtime/prefetch.cuh"
#include "pairs.cuh"
#include "pixel_map.cuh"
#include "sampling.cuh"
#include "shortcut.cuh"

template <class Real>
struct SourceBox {
  Offset corner[2];
  int size[2];
  Plane<Real> pixels;
  bool has_missing;
};

struct Interval {
  double low, high;
};

// Returns the bounds of a tile's usable positions along an axis, to within half a pixel.
template <class Real>
DEVICE Interval bounds_of(const Tile& tile, const PixelMap& map, const Shortcut& shortcut,
                          int axis) {
  const int width = round_up(tile.columns, LANES<Real>);
  if (!is_displaced(map, axis)) {
    Interval bounds{INFINITY, -INFINITY};
    for (int corner = 0; corner < 4; ++corner) {
      double at;
      evaluate<1>(map, axis, tile.y + corner / 2 * (tile.rows - 1),
                  tile.x + corner % 2 * (width - 1), &at);
      if (at != at) return {-INFINITY, INFINITY};
      bounds = {lesser(at, bounds.low), greater(at, bounds.high)};
    }
    return {bounds.low - shortcut.bulge[axis], bounds.high + shortcut.bulge[axis]};
  }
  const Plane<Real> shifts = shifts_of<Real>(tile, map, axis, 0);
  const Lanes<Real> ramp = gather<Real>([=](int lane) INLINE { return lane * axis; });
  const Real step = axis * LANES<Real>;
  Lanes<Real> low = splat(Real(INFINITY)), high = -low;
  for (int y = 0; y < tile.rows; ++y) {
    Lanes<Real> own = ramp + Real(axis ? 0 : y), row_low = splat(Real(INFINITY)),
                row_high = -row_low;
    for (int x = 0; x < width; x += LANES<Real>, own += step) {
      const Lanes<Real> position = shifts(y, x) + own;
      row_low = lesser(position, row_low), row_high = greater(position, row_high);
    }
    low = lesser(row_low, low), high = greater(row_high, high);
  }
  Interval bounds{INFINITY, -INFINITY};
  for (int lane = 0; lane < LANES<Real>; ++lane)
    bounds = {lesser<double>(low[lane], bounds.low), greater<double>(high[lane], bounds.high)};
  const double start = map.origin[axis] + (axis ? tile.x : tile.y), longest = map.longest_shift;
  const double rounding = 0x1p-22 * lesser(greater(-bounds.low, bounds.high), longest);
  return {start + greater(bounds.low - rounding, -longest),
          start + lesser(bounds.high + rounding, longest + (axis ? width : tile.rows))};
}

// Returns whether a tile of a polynomial map reads nothing but the value of a constant border.
template <class Real>
OUTLINED bool lies_beyond_the_edge(const Tile& tile, const Sampling& sampling, const PixelMap& map,
                                   const Shortcut& shortcut) {
  const Source& source = sampling.source;
  if (source.border != Border::Constant || is_displaced(map, 0) || is_displaced(map, 1))
    return false;
  const int taps = sampling.interpolator.taps;
  bool is_beyond = false;
  for (int axis = 0; axis < 2; ++axis) {
    const auto [low, high] = bounds_of<Real>(tile, map, shortcut, axis);
    if (!(low > taps - sampling.farthest && high < sampling.farthest - taps)) return false;
    is_beyond |= high < -taps || low > (axis ? source.width : source.height) + taps;
  }
  return is_beyond;
}

// Fetches the box under a tile. Returns false if there is no room for it.
template <class Real>
OUTLINED bool fetch_box(const Tile& tile, const Sampling& sampling, const PixelMap& map,
                        const Shortcut& shortcut, SourceBox<Real>& box) {
  constexpr int LINE = 64 / sizeof(Real);
  const int taps = sampling.interpolator.taps, before = (taps - 1) / 2 + 1, after = taps / 2 + 1;
  for (int axis = 0; axis < 2; ++axis) {
    const auto [low, high] = bounds_of<Real>(tile, map, shortcut, axis);
    const double limit = sampling.farthest - taps;
    if (!(low > -limit && high < limit && low <= high && high - low < shortcut.capacity))
      return false;
    box.corner[axis] = Offset(floor(low)) - before;
    box.size[axis] = Offset(floor(high)) + after + 1 - box.corner[axis];
  }
  const int height = box.size[0], width = round_up(box.size[1], LINE);
  const int stride = width | LINE;  // odd, so that a column spreads over the cache
  if (Offset(height) * stride > shortcut.capacity) return false;

  box.pixels = {tile.plane<Real>(shortcut.box).data, stride};
  Tile over_box = tile;
  over_box.y = box.corner[0], over_box.x = box.corner[1];
  box.has_missing = fetch(over_box, sampling.source, {0, 0, 0, height, width}, box.pixels);
  return true;
}

// Asks for the pixels that the next tile's box will hold, if the map goes on as it does here.
template <class Real>
DEVICE Prefetcher next_box(const Tile& tile, const Source& source, const PixelMap& map,
                           const SourceBox<Real>& box) {
  Offset start[2], stop[2];
  for (int axis = 0; axis < 2; ++axis) {
    double here, there;
    evaluate<1>(map, axis, tile.y, tile.x, &here);
    evaluate<1>(map, axis, tile.y, tile.x + tile.width, &there);
    const double corner = box.corner[axis] + there - here,
                 size = axis ? source.width : source.height;
    start[axis] = lesser(greater(corner, 0.), size);
    stop[axis] = lesser(greater(corner + box.size[axis], 0.), size);
  }
  const Offset step = source.pixels.stride[3];
  if (stop[0] <= start[0] || stop[1] <= start[1] || step <= 0 || step > 8) return {};
  return {address(source.pixels, tile.batch, tile.z, start[0], start[1]), source.pixels.stride[2],
          int(stop[0] - start[0]), int((stop[1] - start[1]) * step) + 32, 0};
}

// Where the taps of one row of a tile lie in the box.
template <class Real>
struct BoxRow {
  alignas(VECTOR_BYTES) int index[WIDEST_WARP_TILE];  // of each pixel's first tap
  alignas(VECTOR_BYTES) Real offset[2][WIDEST_WARP_TILE];
  int stride;

  // The row along y comes first. The one along x is added to it.
  template <int AXIS, class Whole>
  DEVICE void set_whole(int x, Whole whole) {
    Whole sum = AXIS ? Whole{} : whole * stride;
    if (AXIS) std::memcpy(&sum, index + x, sizeof sum), sum += whole;
    std::memcpy(index + x, &sum, sizeof sum);
  }
};

// Evaluates a polynomial of at most this degree along a row. Tap 0 of the box is at `first`.
template <int DEGREE, int AXIS, bool SNAPS, class Real>
DEVICE void place_by_polynomial(const Tile& tile, const PixelMap& map, int y, double first,
                                BoxRow<Real>& __restrict row) {
  double terms[DEGREE + 1] = {};
  for (int power = 0; power <= min_of(DEGREE, map.degree); ++power)
    terms[power] = coefficient_in_row(map, AXIS, power, tile.y + y);
  auto position = [&](auto x) INLINE {
    auto sum = terms[DEGREE] * x + terms[DEGREE - 1];
    UNROLL for (int power = DEGREE - 2; power >= 0; --power)
      sum = sum * x + terms[power];
    return sum;
  };
  const int width = round_up(tile.columns, LANES<Real>);
  const double left = tile.x;
  if constexpr (sizeof(Real) == 8) {
    terms[0] += 0.5 * SNAPS - first;
    for (int x = 0; x < width; ++x) {
      const double at = position(left + x);
      row.template set_whole<AXIS>(x, int(at)), row.offset[AXIS][x] = SNAPS ? 0 : at - int(at);
    }
  } else {
    // Adding 2^20 leaves the whole pixel in the high word of a double, and the offset in the low
    // one.
    terms[0] += 0x1p20 + (SNAPS ? 0.5 : 0x1p-25) - first;
    Doubles a = gather<double>([=](int k) INLINE { return left + zipped_lane(0, k); }), b = a + 2;
    for (int x = 0; x < width; x += LANES<float>, a += LANES<float>, b += LANES<float>) {
      const auto [low, high] = unzipped(position(a), position(b));
      row.template set_whole<AXIS>(x, Lanes<int>(high) & 0xfffff);
      if constexpr (!SNAPS)
        store(row.offset[AXIS] + x, as_floats(Lanes<int>(Lanes<unsigned>(low) >> 8)) * 0x1p-24f);
    }
  }
}

template <int AXIS, bool SNAPS, class Real>
DEVICE void place_by_shifts(const Tile& tile, const PixelMap& map, int y, Offset first,
                            BoxRow<Real>& __restrict row) {
  const Real* __restrict shifts = shifts_of<Real>(tile, map, AXIS, 0).at(y, 0);
  const Real longest = map.longest_shift;
  const int width = round_up(tile.columns, LANES<Real>);
  const int own = map.origin[AXIS] + (AXIS ? tile.x : tile.y + y) - first;
  for (int x = 0; x < width; ++x) {
    const bool is_usable = fabs(shifts[x]) <= longest;
    const Real shift = is_usable ? shifts[x] : 0, whole = floor(shift), rest = shift - whole;
    const int tap = own + AXIS * x + int(whole) + (SNAPS && rest >= Real(0.5));
    row.template set_whole<AXIS>(x, tap & -int(is_usable));
    row.offset[AXIS][x] = !is_usable ? Real(MISSING) : SNAPS ? 0 : rest;
  }
  for (int x = 0; x < width; x += 64 / sizeof(Real)) prefetch((const char*)(shifts + width + x));
}

template <int AXIS, bool SNAPS, class Real>
OUTLINED void place_row(const Tile& tile, const PixelMap& map, int y, Offset first,
                        BoxRow<Real>& row) {
  if (is_displaced(map, AXIS)) return place_by_shifts<AXIS, SNAPS>(tile, map, y, first, row);
  if (map.degree == 1) return place_by_polynomial<1, AXIS, SNAPS>(tile, map, y, first, row);
  if (map.degree <= 3) return place_by_polynomial<3, AXIS, SNAPS>(tile, map, y, first, row);
  place_by_polynomial<POWERS - 1, AXIS, SNAPS>(tile, map, y, first, row);
}

template <int TAPS, class Real>
OUTLINED Lanes<Real> interpolate_at_holes(const Interpolator& interpolator, Plane<Real> box,
                                          const int* indices, Lanes<Real> offset_y,
                                          Lanes<Real> offset_x) {
  return Interpolation<TAPS, Real>(interpolator, offset_y, offset_x)
      .sum_around_missing([=](int i, Lanes<Real>* pixels)
                              INLINE { gather_neighbours<TAPS>(box.at(i, 0), indices, pixels); });
}

// Interpolates the lanes at x of a row.
template <int TAPS, class Real>
DEVICE Lanes<Real> interpolate_at(const Interpolator& interpolator, const SourceBox<Real>& box,
                                  const BoxRow<Real>& row, int x) {
  const int* indices = row.index + x;
  const Lanes<Real> offset_y = load(row.offset[0] + x), offset_x = load(row.offset[1] + x);
  const Interpolation<TAPS, Real> taps(interpolator, offset_y, offset_x);
  auto scattered = [&](int i, Lanes<Real>* pixels)
                       INLINE { gather_neighbours<TAPS>(box.pixels.at(i, 0), indices, pixels); };
  auto side_by_side = [&](int i, Lanes<Real>* pixels) INLINE {
    UNROLL for (int j = 0; j < TAPS; ++j)
      pixels[j] = box.pixels(i, indices[0] + j);
  };
  // Where motion is slight, the lanes' pixels mostly lie side by side, and can be loaded at once.
  const Lanes<Real> sum = are_consecutive<LANES<Real>>(indices) ? taps.plain_sum(side_by_side)
                                                                : taps.plain_sum(scattered);
  if (!box.has_missing || are_finite<Real>(sum)) return sum;
  return interpolate_at_holes<TAPS>(interpolator, box.pixels, indices, offset_y, offset_x);
}

template <int TAPS, class Real>
OUTLINED void interpolate_in_box(const Tile& tile, const Interpolator& interpolator,
                                 const PixelMap& map, const SourceBox<Real> box, Real gain,
                                 Plane<Real> result) {
  constexpr int BEFORE = TapSpans<TAPS, Real>::BEFORE;
  constexpr bool SNAPS = TAPS == 1;
  const int width = round_up(tile.columns, LANES<Real>), rows = tile.rows;
  Prefetcher input = tile.next_input, output = tile.output;
  BoxRow<Real> row;
  row.stride = box.pixels.stride;
  for (int x = 0; SNAPS && x < width; ++x) row.offset[0][x] = row.offset[1][x] = 0;
  for (int y = 0; y < rows; ++y) {
    place_row<0, SNAPS>(tile, map, y, box.corner[0] + BEFORE, row);
    place_row<1, SNAPS>(tile, map, y, box.corner[1] + BEFORE, row);
    for (int x = 0; x < width; x += LANES<Real>) {
      if (x % (2 * LANES<Real>) == 0) input.advance(), output.advance();
      Lanes<Real> value;
      if constexpr (SNAPS) {
        gather_neighbours<1>(box.pixels.data, row.index + x, &value);
        value += load(row.offset[0] + x) + load(row.offset[1] + x);  // 0 or NaN
      } else {
        value = interpolate_at<TAPS>(interpolator, box, row, x);
      }
      result.set(y, x, value * gain);
    }
  }
}
