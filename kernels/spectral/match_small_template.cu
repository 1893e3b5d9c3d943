// Computes the normalised cross-correlation by direct sums. They are taken about the window's
// centre pixel, so neither an offset nor anything outside the window costs precision.
#include "coefficient.cuh"

struct MatchSmallTemplate {
  Grid grid;
  Source source;
  Target target;
  Index taps_y, taps_x;
  int margin_y, margin_x;  // the halo that is fetched, which is at least the template's
  Slot window, result;
  Weights weights;
};

template <bool HAS_MISSING, class Real>
DEVICE void match_windows(Tile& tile, const MatchSmallTemplate& args, Plane<Real> centres) {
  using V = Lanes<Real>;
  const int taps_y = args.taps_y, taps_x = args.taps_x;
  const Plane<Real> corners = centres.from(-(taps_y / 2), -(taps_x / 2));
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    const V centre = centres(y, x);
    V count = splat<Real>(taps_y * taps_x), sum = {}, squares = {}, products = {}, lost = {};
    ROLLED for (int i = 0; i < taps_y; ++i) {
      for (int j = 0; j < taps_x; ++j) {
        const Real t = weight<Real>(args.weights, i * taps_x + j);
        V step = corners(y + i, x + j) - centre;
        if constexpr (HAS_MISSING) {
          const V is_lost = step == step ? V{} : splat<Real>(1);
          count -= is_lost, lost += is_lost * t, step = step == step ? step : V{};
        }
        sum += step, squares += step * step, products += step * t;
      }
    }
    const V mean = sum / count;
    result.set(y, x,
               coefficient(centre, count, products + mean * lost, squares - mean * sum,
                           [](V square) INLINE { return root(square); }));
  });
  emit(tile, result, args.target);
}

template <class Real>
DEVICE void match_small_template(Tile& tile, const MatchSmallTemplate& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.window);
  const int above = args.margin_y, beside = args.margin_x;
  const Window window{0, -above, -beside, tile.height + 2 * above, tile.width + 2 * beside};
  if (fetch(tile, args.source, window, pixels))
    match_windows<true>(tile, args, pixels.from(above, beside));
  else
    match_windows<false>(tile, args, pixels.from(above, beside));
}

KERNEL(match_small_template, MatchSmallTemplate, double)
