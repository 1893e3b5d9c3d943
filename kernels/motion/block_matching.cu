// Block matching: tries every whole-pixel shift, and keeps the one at which two images of
// normalised contrast are most alike.
#include "../runtime/math.cuh"
#include "../runtime/region.cuh"
#include "../runtime/slide.cuh"

struct BlockMatching {
  Grid grid;
  Source reference, moving;
  Target flow[2];
  int reach;       // the longest shift along each axis
  int taps;        // of the window, along each axis
  double penalty;  // taken off a score for each pixel of shift, so that a tie goes to the shortest
  Slot fixed, shifted, likeness, rows, score, best, choice;
  Weights weights;
};

template <class Real>
DEVICE void flow_search(Tile& tile, const BlockMatching& args) {
  auto plane = [&](Slot slot) INLINE { return tile.plane<Real>(slot); };
  const int reach = args.reach, side = 2 * reach + 1, radius = args.taps / 2;
  const int height = tile.height + 2 * radius, width = tile.width + 2 * radius;
  const Taps window{args.weights, 0, args.taps};
  const Region region = region_of(tile);

  for_each_known<2>(2, [&](int is_moving) INLINE {
    const int more = is_moving * reach;
    fetch(tile, is_moving ? args.moving : args.reference,
          {0, -radius - more, -radius - more, height + 2 * more, width + 2 * more},
          plane(is_moving ? args.shifted : args.fixed));
  });
  ROLLED for (int shift = 0; shift < side * side; ++shift) {
    const int dy = shift / side - reach, dx = shift % side - reach;
    const Plane<Real> fixed = plane(args.fixed), likeness = plane(args.likeness);
    const Plane<Real> shifted = plane(args.shifted).from(dy + reach, dx + reach);
    // A match scores above 0 and a mismatch below, so a missing pixel neither attracts nor repels.
    stage<Real>(height, width, [&](int y, int x) INLINE {
      const Lanes<Real> size = magnitude(fixed(y, x));
      const Lanes<Real> value = greater(-size, size - magnitude(fixed(y, x) - shifted(y, x)));
      likeness.set(y, x, value == value ? value : Lanes<Real>{});
    });
    slide<Axis::X, false>(tile, likeness, plane(args.rows), height, window);
    slide<Axis::Y, false>(tile, plane(args.rows), plane(args.score), tile.height, window);

    const Plane<Real> scores = plane(args.score), best = plane(args.best);
    const Plane<Real> choice = plane(args.choice);
    const Real penalty = Real(args.penalty) * Real((dy < 0 ? -dy : dy) + (dx < 0 ? -dx : dx));
    stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
      const Lanes<Real> score = scores(y, x) - penalty, here = splat<Real>(shift);
      choice.set(y, x, shift == 0 ? here : score > best(y, x) ? here : choice(y, x));
      best.set(y, x, shift == 0 ? score : greater(score, best(y, x)));
    });
  }

  const Plane<Real> dy = plane(args.best), dx = plane(args.choice);
  stage_pixels(region.rows, region.columns, [&](int y, int x) INLINE {
    const int shift = *dx.at(y, x);
    *dy.at(y, x) = shift / side - reach, *dx.at(y, x) = shift % side - reach;
  });
  for_each_known<2>(2, [&](int axis) INLINE { emit(tile, axis ? dx : dy, args.flow[axis]); });
}

KERNEL(flow_search, BlockMatching, float)
