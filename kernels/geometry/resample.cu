// Interpolates an image at an affine map of each pixel's position, or at a displacement from it.
#include "../runtime/prefetch.cuh"
#include "../runtime/region.cuh"
#include "interpolation.cuh"

struct Resample {
  Grid grid;
  Source source;     // of its own size and the working type, with packed rows and NaN in its holes
  Source shifts[2];  // dy and dx; along an axis that has none, the matrix gives the position
  Target target;
  double matrix[6];
  double longest_shift;  // a longer displacement gives a missing result,
  Offset farthest;       // and so does a position beyond this
  double gain;
  Offset lookahead;  // in bytes, from a pixel of the source to the one that the next tile will read
  Slot shift_planes[2], result;
  Interpolator interpolator;
};

template <>
constexpr int REGISTERS<Resample> = 80;  // for the taps along both axes

// Interpolates where some taps lie beyond the image's edges.
template <int TAPS, class Real>
OUTLINED Lanes<Real> interpolate_extended(const Resample& args, const char* image,
                                          const TapSpans<TAPS, Real>& rows,
                                          const TapSpans<TAPS, Real>& columns) {
  constexpr int COUNT = LANES<Real>;
  const Source& source = args.source;
  const Offset height = source.height, width = source.width, farthest = args.farthest;
  const Real cval = source.cval;
  auto is_near = [=](Offset top, Offset left) INLINE {
    return (top >= -farthest) & (top <= farthest) & (left >= -farthest) & (left <= farthest);
  };
  auto is_not_just_cval = [=](Offset top, Offset left, int) INLINE {
    const bool is_outside = (top <= -TAPS) | (top >= height) | (left <= -TAPS) | (left >= width);
    return Offset(!(is_outside & is_near(top, left)));
  };
  if (source.border == Border::Constant && !any_lane(rows, columns, is_not_just_cval))
    return (load(rows.offset) + load(columns.offset)) * 0 + cval;  // NaN stays

  Offset top[COUNT], across[TAPS][COUNT];
  Real usable[COUNT];  // 1, or else NaN
  ROLLED for (int lane = 0; lane < COUNT; ++lane) {
    const bool is_usable = is_near(rows.first[lane], columns.first[lane]);
    const Offset left = is_usable ? columns.first[lane] : 0;
    top[lane] = is_usable ? rows.first[lane] : 0, usable[lane] = is_usable ? 1 : MISSING;
    UNROLL for (int j = 0; j < TAPS; ++j)
      across[j][lane] = extend(left + j, width, source.border);
  }
  const Interpolation<TAPS, Real> taps(args.interpolator, rows, columns);
  return load(usable) * taps.sum_around_missing([&](int i, Lanes<Real>* pixels) INLINE {
    Real values[TAPS][COUNT];
    ROLLED for (int lane = 0; lane < COUNT; ++lane) {
      const Offset y = extend(top[lane] + i, height, source.border);
      const Real* row = (const Real*)(image + y * source.pixels.stride[2]);
      UNROLL for (int j = 0; j < TAPS; ++j)
        values[j][lane] = y == OUTSIDE || across[j][lane] == OUTSIDE ? cval : row[across[j][lane]];
    }
    UNROLL for (int j = 0; j < TAPS; ++j)
      pixels[j] = load(values[j]);
  });
}

// Returns sum(read_row) for taps that all lie inside the image; see Interpolation.
template <int TAPS, class Real, class Sum>
DEVICE Lanes<Real> read_inside(const Resample& args, const char* image,
                               const TapSpans<TAPS, Real>& rows,
                               const TapSpans<TAPS, Real>& columns, Sum sum) {
  const Offset down = args.source.pixels.stride[2], y = rows.first[0], x = columns.first[0];
  auto corner = [=](Offset top, Offset left)
                    INLINE { return image + top * down + left * Offset(sizeof(Real)); };
  prefetch(corner(y, x) + args.lookahead);

  // Where motion is smooth, the lanes' pixels mostly lie side by side, and can be loaded at once.
  constexpr int LAST = LANES<Real> - 1;
  auto misstep = [=](Offset top, Offset left, int lane)
                     INLINE { return (top ^ y) | (left ^ (x + lane)); };
  if (!misstep(rows.first[LAST], columns.first[LAST], LAST) && !any_lane(rows, columns, misstep)) {
    return sum([=](int i, Lanes<Real>* pixels) INLINE {
      UNROLL for (int j = 0; j < TAPS; ++j)
        pixels[j] = load((const Real*)(corner(y, x) + i * down) + j);
    });
  }
  const char* corners[LANES<Real>];
  UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
    corners[lane] = corner(rows.first[lane], columns.first[lane]);
  return sum([&](int i, Lanes<Real>* pixels) INLINE {
    auto row = [&](int lane) INLINE { return (const Real*)(corners[lane] + i * down); };
    UNROLL for (int j = 0; j < TAPS; ++j)
      pixels[j] = gather<Real>([&](int lane) INLINE { return row(lane)[j]; });
  });
}

// This works out the taps and reads the pixels again, so that the common case need not keep them.
template <int TAPS, class Real>
OUTLINED Lanes<Real> interpolate_at_holes(const Resample& args, const char* image,
                                          const TapSpans<TAPS, Real>& rows,
                                          const TapSpans<TAPS, Real>& columns) {
  const Interpolation<TAPS, Real> taps(args.interpolator, rows, columns);
  return read_inside(args, image, rows, columns,
                     [&](auto read_row) INLINE { return taps.sum_around_missing(read_row); });
}

template <int TAPS, class Real>
DEVICE Lanes<Real> interpolate(const Resample& args, const char* image,
                               const TapSpans<TAPS, Real>& rows,
                               const TapSpans<TAPS, Real>& columns) {
  using Unsigned = unsigned long long;  // so that a huge position may wrap around
  const Unsigned last_top = args.source.height - TAPS, last_left = args.source.width - TAPS;
  auto margins = [=](Unsigned top, Unsigned left, int)
                     INLINE { return top | (last_top - top) | left | (last_left - left); };
  if (any_lane(rows, columns, margins) < 0) return interpolate_extended(args, image, rows, columns);

  const Interpolation<TAPS, Real> taps(args.interpolator, rows, columns);
  const Lanes<Real> sum = read_inside(
      args, image, rows, columns, [&](auto read_row) INLINE { return taps.plain_sum(read_row); });
  const Lanes<Real> offsets = taps.offset_y + taps.offset_x;  // NaN needs no second look
  if (are_finite<Real>(offsets == offsets ? sum : Lanes<Real>{})) return sum;
  return interpolate_at_holes(args, image, rows, columns);
}

template <int TAPS, class Real>
OUTLINED void interpolate_tile(const Tile& tile, const Resample& arguments, Plane<Real> result) {
  const char* image = address(arguments.source.pixels, tile.batch, tile.z, 0, 0);
  const Offset top = tile.y, left = tile.x;
  const Real gain = arguments.gain, longest = arguments.longest_shift;
  const Region region = region_of(tile), inside{tile.rows, tile.columns};
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    if (SPECIALISED && (y >= inside.rows || x >= inside.columns)) return;
    const Resample& args = afresh(arguments);
    TapSpans<TAPS, Real> spans[2];
    UNROLL for (int axis = 0; axis < 2; ++axis) {
      auto m = [&](int column) INLINE { return args.matrix[3 * axis + column]; };
      if (args.shifts[axis].pixels.data) {
        const Real* shifts = tile.plane<Real>(args.shift_planes[axis]).at(y, x);
        spans[axis].displace(axis ? left + x : top + y, axis, shifts, longest);
      } else {
        spans[axis].place_at([&](int lane) INLINE {
          return m(0) * double(top + y) + (m(1) * (double(left + x) + lane) + m(2));
        });
      }
    }
    result.set(y, x, interpolate(args, image, spans[0], spans[1]) * gain);
  });
}

template <class Real>
DEVICE void resample(Tile& tile, const Resample& args) {
  const Region region = region_of(tile);
  const Window window{0, 0, 0, region.rows, round_up(region.columns, LANES<Real>)};
  for_each_known<2>(2, [&](int axis) INLINE {
    if (args.shifts[axis].pixels.data)
      fetch(tile, args.shifts[axis], window, tile.plane<Real>(args.shift_planes[axis]));
  });
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  switch (args.interpolator.taps) {
    case 1: interpolate_tile<1>(tile, args, result); break;
    case 2: interpolate_tile<2>(tile, args, result); break;
    case 4: interpolate_tile<4>(tile, args, result); break;
    case 6: interpolate_tile<6>(tile, args, result); break;
    default: interpolate_tile<8>(tile, args, result);
  }
  emit(tile, result, args.target);
}

KERNEL(resample, Resample, float)
KERNEL(resample, Resample, double)
