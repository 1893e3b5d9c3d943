// Where a map shrinks, averages the source over the ellipse that a pixel of the result covers.
// `average_shrunk` in primitives.py has the formulas.
#include "pixel_map.cuh"
#include "sampling.cuh"

struct AverageShrunk {
  Grid grid;
  Sampling sampling;  // linear
  PixelMap map;       // with NaN beyond the edges of its shifts
  Source sharp;       // the result without averaging
  Target target;
  double width, thinnest, widest, cutoff, fade;
  Slot result;
};

template <>
constexpr int REGISTERS<AverageShrunk> = 128;

// Returns how far a position moves along `axis` for a step of the result along `step_axis`. Of the
// steps to either side this takes the lesser, so that a break in the shifts is no shrinking.
template <class Real>
DEVICE Lanes<Real> map_slope(const Tile& tile, const PixelMap& map, int axis, int step_axis, int y,
                             int x) {
  const int down = 1 - step_axis, across = step_axis;
  if (!is_displaced(map, axis)) {
    double before[LANES<Real>], after[LANES<Real>];
    evaluate<LANES<Real>>(map, axis, double(tile.y + y - down), double(tile.x + x - across),
                          before);
    evaluate<LANES<Real>>(map, axis, double(tile.y + y + down), double(tile.x + x + across), after);
    return gather<Real>([&](int lane) INLINE { return Real((after[lane] - before[lane]) / 2); });
  }
  const Plane<Real> shifts = shifts_of<Real>(tile, map, axis, 1).from(y, x);
  const Lanes<Real> back = shifts(0, 0) - shifts(-down, -across);
  const Lanes<Real> forth = shifts(down, across) - shifts(0, 0);
  const Lanes<Real> step = (magnitude(back) < magnitude(forth)) | (forth != forth) ? back : forth;
  return (step == step ? step : Lanes<Real>{}) + Real(axis == step_axis);
}

// A Gaussian, by its variances and by the matrix that projects onto its major axis.
template <class Real>
struct ShrinkEllipse {
  using Values = Lanes<Real>;
  Values major, minor, yy, yx, xx;

  DEVICE ShrinkEllipse(const AverageShrunk& args, const Values (&slopes)[2][2]) {
    const Values zero = {};
    auto product = [&](int a, int b)
                       INLINE { return slopes[a][0] * slopes[b][0] + slopes[a][1] * slopes[b][1]; };
    const Values mean = (product(0, 0) + product(1, 1)) / 2, half = product(0, 0) - mean;
    const Values spread = root(half * half + product(0, 1) * product(0, 1));
    const Values scale = spread > 0 ? Real(0.5) / spread : zero;
    yy = Real(0.5) + half * scale, yx = product(0, 1) * scale, xx = 1 - yy;
    auto variance = [&](Values square) INLINE {
      const Values wanted = greater(Real(args.width * args.width) * (square - 1), zero);
      return lesser(wanted, splat(Real(args.widest * args.widest)));
    };
    major = variance(mean + spread);
    const Values thinnest = lesser(major, splat(Real(args.thinnest * args.thinnest)));
    minor = greater(variance(mean - spread), thinnest);
  }

  DEVICE Values variance_along(Values share) const { return minor + (major - minor) * share; }
};

// Returns the whole part of the largest lane, or 0.
template <class Real>
DEVICE int largest_whole(Lanes<Real> values) {
  Real lanes[LANES<Real>], largest = 0;
  store(lanes, values);
  UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
    largest = greater(lanes[lane], largest);
  return int(largest);
}

template <class Real>
DEVICE Lanes<Real> average_at(const Tile& tile, const AverageShrunk& args, int y, int x,
                              Lanes<Real> sharp) {
  using Values = Lanes<Real>;
  const Values zero = {};
  Values slopes[2][2];
  UNROLL for (int i = 0; i < 4; ++i)
    slopes[i / 2][i % 2] = map_slope<Real>(tile, args.map, i / 2, i % 2, y, x);
  const ShrinkEllipse<Real> ellipse(args, slopes);
  const Values share = lesser(root(ellipse.major) * Real(1 / args.fade) - 1, zero + 1);
  const auto is_averaged = (share > 0) & (sharp == sharp);
  if (!largest_whole<Real>(is_averaged ? zero + 1 : zero)) return sharp;
  auto radius = [&](Values along) INLINE {
    const Values reach = Real(args.cutoff) * root(ellipse.variance_along(along));
    return largest_whole<Real>(is_averaged ? reach : zero);
  };
  const int radius_y = radius(ellipse.yy), radius_x = radius(ellipse.xx);

  const Values across = Real(0.5) / ellipse.minor, excess = Real(0.5) / ellipse.major - across;
  const Values by_yy = across + excess * ellipse.yy, by_xx = across + excess * ellipse.xx;
  const Values by_yx = 2 * excess * ellipse.yx;
  const Values rim = decay(splat(Real(args.cutoff * args.cutoff / 2)));
  const char* image = address(args.sampling.source.pixels, tile.batch, tile.z, 0, 0);
  TapSpans<2, Real> spans[2];
  place_taps(tile, args.map, 1, y, x, spans);
  Values sum = {}, total = {};
  ROLLED for (int i = -radius_y; i <= radius_y; ++i) {
    ROLLED for (int j = -radius_x; j <= radius_x; ++j) {
      const Values exponent = by_yy * Real(i * i) + by_yx * Real(i * j) + by_xx * Real(j * j);
      const Values weight = decay(greater(exponent, zero)) - rim;
      const Values value = interpolate(args.sampling, image, spans[0].moved(i), spans[1].moved(j));
      const auto counts = (weight > 0) & (value == value);
      sum += counts ? weight * (value - sharp) : zero, total += counts ? weight : zero;
    }
  }
  return is_averaged & (total > 0) ? sharp + share * sum / total : sharp;
}

template <class Real>
DEVICE void average_shrunk(Tile& tile, const AverageShrunk& args) {
  const Region region = region_of(tile);
  const Plane<Real> result = tile.plane<Real>(args.result);
  fetch(tile, args.sharp, {0, 0, 0, region.rows, round_up(region.columns, LANES<Real>)}, result);
  fetch_shifts<Real>(tile, args.map, 1);
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    result.set(y, x, average_at<Real>(tile, afresh(args), y, x, result(y, x)));
  });
  emit(tile, result, args.target);
}

KERNEL(average_shrunk, AverageShrunk, float)
KERNEL(average_shrunk, AverageShrunk, double)
