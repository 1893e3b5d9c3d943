// Computes the normalised cross-correlation by direct sums. They are taken about one of the
// window's own pixels, so neither an offset nor anything outside the window costs precision.
#include "coefficient.cuh"

struct MatchSmallTemplate {
  Grid grid;
  Source source;
  Target target;
  Index taps_y, taps_x;
  int margin_y, margin_x;  // the halo that is fetched, which is at least the template's
  bool has_holes;
  Slot window, result;
  Weights weights;  // NaN in a hole
};

template <bool HAS_MISSING, class Real>
DEVICE void match_windows(Tile& tile, const MatchSmallTemplate& args, Plane<Real> centres) {
  using V = Lanes<Real>;
  const int taps_y = args.taps_y, taps_x = args.taps_x;
  const Plane<Real> corners = centres.from(-(taps_y / 2), -(taps_x / 2));
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    const V centre = centres(y, x);
    V origin = HAS_MISSING ? splat<Real>(MISSING) : centre;
    V count = splat<Real>(HAS_MISSING ? 0 : taps_y * taps_x), sum = {}, squares = {}, products = {},
      lost = {};
    ROLLED for (int i = 0; i < taps_y; ++i) {
      for (int j = 0; j < taps_x; ++j) {
        const Real t = weight<Real>(args.weights, i * taps_x + j);
        const V pixel = corners(y + i, x + j);
        if constexpr (HAS_MISSING) {
          if (t != t) continue;
          origin = origin == origin ? origin : pixel;
        }
        V step = pixel - origin;
        if constexpr (HAS_MISSING) {
          const V is_valid = step == step ? splat<Real>(1) : V{};
          count += is_valid, lost += (1 - is_valid) * t, step = step == step ? step : V{};
        }
        sum += step, squares += step * step, products += step * t;
      }
    }
    const V mean = sum / count;
    result.set(
        y, x,
        coefficient(centre, count, origin + mean, products + mean * lost, squares - mean * sum));
  });
  emit(tile, result, args.target);
}

template <class Real>
DEVICE void match_small_template(Tile& tile, const MatchSmallTemplate& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.window);
  const int above = args.margin_y, beside = args.margin_x;
  const Window window{0, -above, -beside, tile.height + 2 * above, tile.width + 2 * beside};
  if (fetch(tile, args.source, window, pixels) || args.has_holes)
    match_windows<true>(tile, args, pixels.from(above, beside));
  else
    match_windows<false>(tile, args, pixels.from(above, beside));
}

KERNEL(match_small_template, MatchSmallTemplate, double)
