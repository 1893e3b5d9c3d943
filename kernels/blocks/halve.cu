// One level of an overview: the means of the valid pixels under each of its pixels, by area.
#include "../runtime/tile.cuh"

struct Halve {
  Grid grid;
  Source source;
  Target target;
  Index y, x;               // where the target begins in the overview
  double drift_y, drift_x;  // by how much each of its pixels is longer than two of the source's
  double nudge;             // a factor that moves a mean off a tie, or 1
  Slot pixels, means;
};

template <class Real>
DEVICE void halve(Tile& tile, const Halve& args) {
  const Plane<Real> pixels = tile.plane<Real>(args.pixels), means = tile.plane<Real>(args.means);
  const Window under = {0, int(tile.y), int(tile.x), 2 * tile.rows + 1, 2 * tile.columns + 1};
  const int top = args.y + under.y, left = args.x + under.x;
  const Real drift_y = args.drift_y, drift_x = args.drift_x, nudge = args.nudge;
  fetch(tile, args.source, under, pixels);
  stage_pixels(tile.rows, tile.columns, [=](int y, int x) INLINE {
    constexpr Real SMALL = 1. / 16;  // so that no sum overflows
    const Real heights[] = {1 - (top + y) * drift_y, 1, (top + y + 1) * drift_y};
    const Real widths[] = {1 - (left + x) * drift_x, 1, (left + x + 1) * drift_x};
    Real sum = 0, covered = 0;
    UNROLL for (int i = 0; i < 3; ++i) {
      UNROLL for (int j = 0; j < 3; ++j) {
        const Real value = *pixels.at(2 * y + i, 2 * x + j), area = SMALL * heights[i] * widths[j];
        sum += area * (value == value ? value : 0);
        covered += value == value ? area : 0;
      }
    }
    *means.at(y, x) = sum / covered * nudge;
  });
  emit(tile, means, args.target);
}

KERNEL(halve, Halve, float)
KERNEL(halve, Halve, double)
