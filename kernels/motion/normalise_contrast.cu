// Normalises contrast: divides each pixel's departure from the local mean by the local mean size
// of that departure. Gain, offset and slow changes of lighting cancel.
#include "../runtime/math.cuh"
#include "../runtime/region.cuh"

constexpr int CONTRAST_MEAN_RADIUS = 2;
constexpr int CONTRAST_SPREAD_RADIUS = 3;

struct ContrastNormalisation {
  Grid grid;
  Source source;
  Target target;
  double min_support;  // the share of the mean's window that must be valid
  double rounding;     // departures within this share of the mean count as zero
  Slot values, sums, supports;
  Weights weights;  // of the mean, then of the spread
};

// Calls use(y, x, mean, support) with the weighted mean of the valid values around each pixel.
// `values` begins at the first pixel's first tap.
template <int RADIUS, class Real, class Term, class Use>
DEVICE void local_mean(const Tile& tile, const ContrastNormalisation& args, int first,
                       Plane<Real> values, int height, int width, Term term, Use use) {
  const Plane<Real> sums = tile.plane<Real>(args.sums), supports = tile.plane<Real>(args.supports);
  Real taps[2 * RADIUS + 1];
  UNROLL for (int k = 0; k <= 2 * RADIUS; ++k)
    taps[k] = weight<Real>(args.weights, first + k);

  stage<Real>(height + 2 * RADIUS, width, [&](int y, int x) INLINE {
    const Lanes<Real> zero = {};
    Lanes<Real> sum = {}, support = {};
    UNROLL for (int k = 0; k <= 2 * RADIUS; ++k) {
      const Lanes<Real> value = term(values(y, x + k));
      sum += taps[k] * (value == value ? value : zero);
      support += value == value ? splat(taps[k]) : zero;
    }
    sums.set(y, x, sum), supports.set(y, x, support);
  });
  stage<Real>(height, width, [&](int y, int x) INLINE {
    Lanes<Real> sum = {}, support = {};
    UNROLL for (int k = 0; k <= 2 * RADIUS; ++k)
      sum += taps[k] * sums(y + k, x), support += taps[k] * supports(y + k, x);
    use(y, x, sum / support, support);
  });
}

template <class Real>
DEVICE void flow_texture(Tile& tile, const ContrastNormalisation& args) {
  using Values = Lanes<Real>;
  constexpr int MEAN = CONTRAST_MEAN_RADIUS, SPREAD = CONTRAST_SPREAD_RADIUS, HALO = MEAN + SPREAD;
  const int rows = region_of(tile).rows, columns = region_of(tile).columns;
  const Plane<Real> pixels = tile.plane<Real>(args.values);
  const Plane<Real> details = pixels.from(MEAN, MEAN), result = pixels.from(HALO, HALO);
  const Real min_support = args.min_support, rounding = args.rounding;

  fetch(tile, args.source, {0, -HALO, -HALO, rows + 2 * HALO, columns + 2 * HALO}, pixels);
  local_mean<MEAN>(
      tile, args, 0, pixels, rows + 2 * SPREAD, columns + 2 * SPREAD,
      [](Values value) INLINE { return value; },
      [&](int y, int x, Values mean, Values support) INLINE {
        const Values detail = details(y, x) - mean, noise = magnitude(mean) * rounding;
        const Values clean = detail - greater(-noise, lesser(noise, detail));
        details.set(y, x, support >= min_support ? clean : splat<Real>(MISSING));
      });
  local_mean<SPREAD>(
      tile, args, 2 * MEAN + 1, details, rows, columns,
      [](Values detail) INLINE { return magnitude(detail); },
      [&](int y, int x, Values spread, Values) INLINE {
        result.set(y, x, result(y, x) / spread);  // a flat field is 0 / 0, and so missing
      });
  emit(tile, result, args.target);
}

KERNEL(flow_texture, ContrastNormalisation, float)
KERNEL(flow_texture, ContrastNormalisation, double)
