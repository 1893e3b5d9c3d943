// Interpolates an image at an affine map of each pixel's position, plus a displacement.
#include "../runtime/gather.cuh"
#include "../runtime/math.cuh"

constexpr int MAX_INTERPOLATION_TAPS = 8;

struct Resample {
  Grid grid;
  Source source;  // in the working type, with no mask and no nodata; its size is its own
  Source dy, dx;  // either may be absent
  Target target;
  double matrix[6];
  double longest_shift;  // a longer displacement gives a missing result,
  double farthest;       // and so does a position beyond this
  double gain;
  double min_support;  // the share of |w| that must fall on valid pixels
  bool snaps;          // positions are rounded to the nearest pixel
  int taps, degree;
  Slot down, across, result;
  Weights weights;  // a polynomial in the offset for each tap, highest power first
};

template <>
constexpr int REGISTERS<Resample> = 80;  // for the taps along both axes

// Where each lane's taps lie along one axis. Positions are doubles: a float cannot hold a hundredth
// of a pixel far from the origin.
template <class Real>
struct TapSpans {
  static constexpr int COUNT = LANES<Real>;
  double first[COUNT];
  Real offset[COUNT];  // from 0 to 1; NaN for a position that cannot be used

  DEVICE TapSpans(const Resample& args, Axis axis, double y, double x, const Real* shifts) {
    auto m = [&](int column) INLINE { return args.matrix[(axis == Axis::Y ? 0 : 3) + column]; };
    const double start = m(0) * y + m(2), slope = m(1), before = args.taps / 2 - 1;
    const double lift = args.snaps ? 0.5 : 0, kept = args.snaps ? 0 : 1;
    const double longest = args.longest_shift, farthest = args.farthest;
    ROLLED for (int lane = 0; lane < COUNT; ++lane) {
      const double shift = shifts[lane], position = start + slope * (x + lane) + shift;
      const double pixel = floor(position + lift);
      const bool is_usable = (fabs(shift) <= longest) & (fabs(position) <= farthest);
      first[lane] = is_usable ? pixel - before : -MAX_INTERPOLATION_TAPS;
      offset[lane] = is_usable ? (position - pixel) * kept : double(MISSING);
    }
  }
};

// Returns whether test(top, left, lane) holds for the first tap of every lane.
template <class Real, class Test>
DEVICE bool all_lanes(const TapSpans<Real>& rows, const TapSpans<Real>& columns, Test test) {
  long long failures = 0;  // as wide as a double, so that the loop is vectorised
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
    failures |= test(rows.first[lane], columns.first[lane], lane) ? 0 : -1;
  return !failures;
}

// The taps for one offset in each lane. In both sums, pixel(i, j) gives the value under a tap.
template <int TAPS, class Real>
struct Interpolation {
  using Values = Lanes<Real>;
  Values offset_y, offset_x, along_y[TAPS], along_x[TAPS];

  DEVICE Interpolation(const Resample& args, Values y, Values x) : offset_y(y), offset_x(x) {
    UNROLL for (int j = 0; j < TAPS; ++j)
      along_y[j] = along_x[j] = splat(weight<Real>(args.weights, j));
    ROLLED for (int k = 1; k <= args.degree; ++k) {
      UNROLL for (int j = 0; j < TAPS; ++j) {
        const Real coefficient = weight<Real>(args.weights, k * TAPS + j);
        along_y[j] = along_y[j] * y + coefficient, along_x[j] = along_x[j] * x + coefficient;
      }
    }
  }

  // Returns taps[index]. A GPU cannot index its registers, so it compares instead.
  DEVICE static Values pick(const Values (&taps)[TAPS], int index) {
    if constexpr (LANES<Real> > 1) return taps[index];
    Values tap = taps[0];
    UNROLL for (int k = 1; k < TAPS; ++k)
      tap = k == index ? taps[k] : tap;
    return tap;
  }

  // Returns the weighted sum, which is not finite if any pixel is missing.
  template <class Pixel>
  DEVICE Values plain_sum(Pixel pixel) const {
    Values sum = {};
    ROLLED for (int i = 0; i < TAPS; ++i) {
      Values row = along_x[0] * pixel(i, 0);
      UNROLL for (int j = 1; j < TAPS; ++j)
        row += along_x[j] * pixel(i, j);
      sum += pick(along_y, i) * row;
    }
    return sum;
  }

  // Applies the rule of linear/normalised.cuh, with the nearest pixel as the centre.
  template <class Pixel>
  DEVICE Values sum_around_missing(Pixel pixel, Real min_support) const {
    const Values zero = {}, unknown = splat<Real>(MISSING), before = splat<Real>(TAPS / 2 - 1);
    const Values nearest_i = offset_y >= Real(0.5) ? before + 1 : before;
    const Values nearest_j = offset_x >= Real(0.5) ? before + 1 : before;
    Values sum = {}, magnitudes = {}, support = {}, lost = {}, total = {};
    ROLLED for (int i = 0; i < TAPS; ++i) {
      const Values row = pick(along_y, i), centre = nearest_i == Real(i) ? nearest_j : zero - 1;
      ROLLED for (int j = 0; j < TAPS; ++j) {
        const Values w = row * pick(along_x, j), size = magnitude(w), value = pixel(i, j);
        const auto is_valid = value - value == 0;
        sum += is_valid ? w * value : centre == Real(j) ? unknown : zero;
        magnitudes += is_valid ? size * value : zero;
        support += is_valid ? size : zero;
        lost += is_valid ? zero : w;
        total += size;
      }
    }
    return support >= min_support * total ? sum + magnitudes / support * lost : unknown;
  }
};

template <class Real>
OUTLINED Lanes<Real> read_extended(const Source& source, const char* image, const Offset* top,
                                   const Offset* left, int i, int j) {
  Real values[LANES<Real>];
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane) {
    const Offset y = extend(top[lane] + i, source.height, source.border);
    const Offset x = extend(left[lane] + j, source.width, source.border);
    const char* pixel = image + y * source.pixels.stride[2] + x * source.pixels.stride[3];
    values[lane] = y == OUTSIDE || x == OUTSIDE ? Real(source.cval) : *(const Real*)pixel;
  }
  return load(values);
}

template <int TAPS, class Real>
DEVICE Lanes<Real> interpolate(const Resample& args, const char* image, const TapSpans<Real>& rows,
                               const TapSpans<Real>& columns) {
  const Source& source = args.source;
  const Offset down = source.pixels.stride[2], across = source.pixels.stride[3];
  const double height = source.height, width = source.width;
  const Interpolation<TAPS, Real> taps(args, load(rows.offset), load(columns.offset));
  auto sum_of = [&](auto pixel) INLINE {
    const Lanes<Real> sum = taps.plain_sum(pixel);
    return are_finite<Real>(sum) ? sum : taps.sum_around_missing(pixel, args.min_support);
  };
  auto is_inside = [=](double top, double left, int) INLINE {
    return (top >= 0) & (top <= height - TAPS) & (left >= 0) & (left <= width - TAPS);
  };
  auto is_outside = [=](double top, double left, int) INLINE {
    return (top <= -TAPS) | (top >= height) | (left <= -TAPS) | (left >= width);
  };

  // Where motion is smooth, the lanes' pixels mostly lie side by side, and can be loaded at once.
  if constexpr (LANES<Real> > 1) {
    const double y = rows.first[0], x = columns.first[0];
    auto is_in_step = [=](double top, double left, int lane)
                          INLINE { return (top == y) & (left == x + lane); };
    if (across == sizeof(Real) && is_inside(y, x, 0) && is_inside(y, x + LANES<Real> - 1, 0) &&
        all_lanes(rows, columns, is_in_step)) {
      const char* corner = image + Offset(y) * down + Offset(x) * across;
      return sum_of([=](int i, int j)
                        INLINE { return load((const Real*)(corner + i * down) + j); });
    }
  }

  Offset top[LANES<Real>], left[LANES<Real>];
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
    top[lane] = rows.first[lane], left[lane] = columns.first[lane];
  if (all_lanes(rows, columns, is_inside)) {
    const char* corners[LANES<Real>];
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
      corners[lane] = image + top[lane] * down + left[lane] * across;
    return sum_of([&](int i, int j) INLINE {
      const Offset step = i * down + j * across;
      return gather<Real>([&](int lane) INLINE { return *(const Real*)(corners[lane] + step); });
    });
  }
  if (source.border == Border::Constant && all_lanes(rows, columns, is_outside))
    return (taps.offset_y + taps.offset_x) * 0 + Real(source.cval);  // NaN stays
  return taps.sum_around_missing(
      [&](int i, int j) INLINE { return read_extended<Real>(source, image, top, left, i, j); },
      args.min_support);
}

template <int TAPS, class Real>
OUTLINED void interpolate_tile(const Tile& tile, const Resample& args, Plane<Real> result) {
  const Plane<Real> dy = tile.plane<Real>(args.down), dx = tile.plane<Real>(args.across);
  const char* image = address(args.source.pixels, tile.batch, tile.z, 0, 0);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const Resample& map = afresh(args);
    const TapSpans<Real> rows(map, Axis::Y, tile.y + y, tile.x + x, dy.at(y, x));
    const TapSpans<Real> columns(map, Axis::X, tile.y + y, tile.x + x, dx.at(y, x));
    result.set(y, x, interpolate<TAPS>(map, image, rows, columns) * Real(map.gain));
  });
}

template <class Real>
DEVICE void resample(Tile& tile, const Resample& args) {
  const int rows = tile.rows, columns = round_up(tile.columns, LANES<Real>);
  ROLLED for (int axis = 0; axis < 2; ++axis) {
    const Source& shift = axis ? args.dx : args.dy;
    const Plane<Real> plane = tile.plane<Real>(axis ? args.across : args.down);
    if (shift.pixels.data)
      fetch(tile, shift, {0, 0, 0, rows, columns}, plane);
    else
      stage<Real>(rows, columns, [&](int y, int x) INLINE { plane.set(y, x, Lanes<Real>{}); });
  }
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  switch (args.taps) {
    case 2: interpolate_tile<2>(tile, args, result); break;
    case 4: interpolate_tile<4>(tile, args, result); break;
    case 6: interpolate_tile<6>(tile, args, result); break;
    default: interpolate_tile<MAX_INTERPOLATION_TAPS>(tile, args, result);
  }
  emit(tile, result, args.target);
}

KERNEL(resample, Resample, float)
KERNEL(resample, Resample, double)
