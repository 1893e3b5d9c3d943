// Interpolates an image at any positions, by reading each tap from where it lies in memory.
#pragma once
#include "interpolation.cuh"

struct Sampling {
  Source source;    // of its own size, and without a nodata mask
  bool is_plain;    // it has the working type, packed rows and NaN in its holes, as a GPU's must
  Offset farthest;  // a position beyond this gives a missing result
  Interpolator interpolator;
};

template <class Real>
DEVICE bool is_plain(const Sampling& sampling) {
  return LANES<Real> == 1 || sampling.is_plain;
}

template <class T, class Real>
DEVICE Real decoded(const Nodata<T>& nodata, const char* pixel) {
  const T stored = *(const T*)pixel;
  return nodata.matches(stored) ? Real(MISSING) : Real(stored);
}

// Reads `count` pixels of any type along a row, from `down` bytes below each lane's corner.
template <class Real>
OUTLINED void read_stored(const Source& source, const char* const* corners, Offset down, int count,
                          Lanes<Real>* pixels) {
  with_type(source.type, [&](auto zero) INLINE {
    const Nodata<decltype(zero)> nodata(source);
    // `volatile` keeps GCC 12 from vectorising this for AVX-512, at which it crashes.
    ROLLED for (int j = 0; j < count; ++j, down += source.pixels.stride[3]) {
      Real values[LANES<Real>];
      const char* const volatile* from = corners;
      ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
        values[lane] = decoded<decltype(zero), Real>(nodata, from[lane] + down);
      pixels[j] = load(values);
    }
  });
}

// Interpolates where some taps lie beyond the image's edges.
template <int TAPS, class Real>
OUTLINED Lanes<Real> interpolate_extended(const Sampling& sampling, const char* image,
                                          const TapSpans<TAPS, Real>& rows,
                                          const TapSpans<TAPS, Real>& columns) {
  constexpr int COUNT = LANES<Real>;
  const Source& source = sampling.source;
  const Offset height = source.height, width = source.width, farthest = sampling.farthest;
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
  const Interpolation<TAPS, Real> taps(sampling.interpolator, load(rows.offset),
                                       load(columns.offset));
  return load(usable) * taps.sum_around_missing([&](int i, Lanes<Real>* pixels) INLINE {
    Offset y[COUNT];
    ROLLED for (int lane = 0; lane < COUNT; ++lane)
      y[lane] = extend(top[lane] + i, height, source.border);
    UNROLL for (int j = 0; j < TAPS; ++j) {
      auto is_outside = [&](int lane) INLINE { return (y[lane] | across[j][lane]) == OUTSIDE; };
      auto row = [&](int lane) INLINE { return image + y[lane] * source.pixels.stride[2]; };
      if constexpr (COUNT == 1) {
        pixels[j] = is_outside(0) ? cval : ((const Real*)row(0))[across[j][0]];
      } else {
        const char* places[COUNT];
        Real beyond[COUNT];
        ROLLED for (int lane = 0; lane < COUNT; ++lane) {
          beyond[lane] = is_outside(lane);
          places[lane] =
              is_outside(lane) ? image : row(lane) + across[j][lane] * source.pixels.stride[3];
        }
        read_stored<Real>(source, places, 0, 1, pixels + j);
        pixels[j] = load(beyond) != 0 ? splat(cval) : pixels[j];
      }
    }
  });
}

// Returns sum(read_row) for taps that all lie inside the image; see Interpolation.
template <int TAPS, class Real, class Sum>
DEVICE Lanes<Real> read_inside(const Sampling& sampling, const char* image,
                               const TapSpans<TAPS, Real>& rows,
                               const TapSpans<TAPS, Real>& columns, Sum sum) {
  const auto& stride = sampling.source.pixels.stride;
  const Offset down = stride[2],
               along = is_plain<Real>(sampling) ? Offset(sizeof(Real)) : Offset(stride[3]);
  const char* corners[LANES<Real>];
  UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
    corners[lane] = image + rows.first[lane] * down + columns.first[lane] * along;
  return sum([&](int i, Lanes<Real>* pixels) INLINE {
    if (!is_plain<Real>(sampling))
      return read_stored<Real>(sampling.source, corners, i * down, TAPS, pixels);
    auto row = [&](int lane) INLINE { return (const Real*)(corners[lane] + i * down); };
    UNROLL for (int j = 0; j < TAPS; ++j)
      pixels[j] = gather<Real>([&](int lane) INLINE { return row(lane)[j]; });
  });
}

// This works out the taps and reads the pixels again, so that the common case need not keep them.
template <int TAPS, class Real>
OUTLINED Lanes<Real> interpolate_at_holes(const Sampling& sampling, const char* image,
                                          const TapSpans<TAPS, Real>& rows,
                                          const TapSpans<TAPS, Real>& columns) {
  const Interpolation<TAPS, Real> taps(sampling.interpolator, load(rows.offset),
                                       load(columns.offset));
  return read_inside(sampling, image, rows, columns,
                     [&](auto read_row) INLINE { return taps.sum_around_missing(read_row); });
}

template <int TAPS, class Real>
DEVICE Lanes<Real> interpolate(const Sampling& sampling, const char* image,
                               const TapSpans<TAPS, Real>& rows,
                               const TapSpans<TAPS, Real>& columns) {
  using Unsigned = unsigned long long;  // so that a huge position may wrap around
  const Unsigned last_top = sampling.source.height - TAPS, last_left = sampling.source.width - TAPS;
  auto margins = [=](Unsigned top, Unsigned left, int)
                     INLINE { return top | (last_top - top) | left | (last_left - left); };
  if (any_lane(rows, columns, margins) < 0)
    return interpolate_extended(sampling, image, rows, columns);

  const Interpolation<TAPS, Real> taps(sampling.interpolator, load(rows.offset),
                                       load(columns.offset));
  const Lanes<Real> sum = read_inside(sampling, image, rows, columns, [&](auto read_row) INLINE {
    return taps.plain_sum(read_row);
  });
  const Lanes<Real> offsets = taps.offset_y + taps.offset_x;  // NaN needs no second look
  if (are_finite<Real>(offsets == offsets ? sum : Lanes<Real>{})) return sum;
  return interpolate_at_holes(sampling, image, rows, columns);
}
