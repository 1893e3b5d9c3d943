// Block matching: tries every whole-pixel shift for each cell of 4 x 4 pixels. `match_blocks` in
// gpufilt/operators/motion/primitives.py has the formulas.
//
// flow_deal first sorts the pixels of each row by their place in their cells. Neighbouring cells
// then have their values side by side at every shift, so that flow_search can give a lane to each.
#include "../runtime/order.cuh"
#include "../runtime/region.cuh"
#include "matches.cuh"

constexpr int CELL = 4;

struct PixelDealing {
  Grid grid;  // of the result
  Source source;
  Array dealt;  // a row holds the first pixel of each cell, then the second of each, and so on
  int padding;  // the cells of zeros before the image, along both axes
  float clip;
  Slot values;
};

struct BlockMatching {
  Grid grid;                // of cells
  Array reference, moving;  // from flow_deal
  Index dealt_cells;        // in one of their rows
  int padding;
  Matches backward;  // from the moving image to the reference; may be absent
  Target results[3];
  int reach;   // the longest shift along each axis
  int radius;  // of the window, in cells
  bool finds_fractions;
  float penalty, min_score, max_disagreement;
  Slot products[4], columns[4];  // for four values of dx at a time
  Slot best_by_dy, best_by_dx;   // a plane of the tile's height for each shift, one below the other
  Weights weights;
};

template <class Real>
DEVICE void flow_deal(Tile& tile, const PixelDealing& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Region region = region_of(tile);
  const int before = CELL * args.padding;
  fetch(tile, args.source, {0, -before, -before, region.rows, region.columns}, values, {0});
  Real* const corner = (Real*)address(args.dealt, tile.batch, tile.z, tile.y, tile.x / CELL);
  const Offset stride = args.dealt.stride[2] / Offset(sizeof(Real)), cells = args.grid.width / CELL;
  const Real clip = args.clip;
  stage_pixels(region.rows * CELL, region.columns / CELL, [&](int line, int cell) INLINE {
    const int y = line / CELL, place = line % CELL, x = CELL * cell + place;
    if (!SPECIALISED || (y < tile.rows && x < tile.columns))
      corner[y * stride + place * cells + cell] = greater(-clip, lesser(clip, *values.at(y, x)));
  });
}

// Sums the products of the images in each cell, for four shifts along x. The first of them, `dx`,
// is a whole number of cells.
template <class Real>
DEVICE void multiply_cells(const Tile& tile, const BlockMatching& args, int dy, int dx) {
  const Offset stride = args.reference.stride[2] / Offset(sizeof(Real)), cells = args.dealt_cells;
  const int radius = args.radius, first = args.padding - radius;
  auto corner = [&](const Array& image) INLINE {
    return (const Real*)address(image, tile.batch, tile.z, CELL * (tile.y + first), tile.x + first);
  };
  const Real *fixed = corner(args.reference),
             *shifted = corner(args.moving) + dy * stride + dx / CELL;
  const Region region = region_of(tile);
  stage<Real>(region.rows + 2 * radius, region.columns + 2 * radius, [&](int y, int x) INLINE {
    Lanes<Real> sums[CELL] = {};
    const bool is_needed = y < tile.rows + 2 * radius && x < tile.columns + 2 * radius;
    ROLLED for (int row = 0; row < CELL && (!SPECIALISED || is_needed); ++row) {
      const Offset start = (CELL * y + row) * stride + x;
      Lanes<Real> pixels[CELL];
      UNROLL for (int i = 0; i < CELL; ++i)
        pixels[i] = load_once(fixed + start + i * cells);
      UNROLL for (int j = 0; j < 2 * CELL - 1; ++j) {
        const Lanes<Real> other = load_once(shifted + start + j % CELL * cells + j / CELL);
        UNROLL for (int k = 0; k < CELL; ++k)
          if (j - k >= 0 && j - k < CELL) sums[k] += pixels[j - k] * other;
      }
    }
    UNROLL for (int k = 0; k < CELL; ++k)
      tile.plane<Real>(args.products[k]).set(y, x, sums[k]);
  });
}

// Sums those products in the window, and keeps the best score for each dy and for each dx.
template <class Real>
DEVICE void keep_best_scores(const Tile& tile, const BlockMatching& args, int dy, int dx) {
  using Values = Lanes<Real>;
  const Region region = region_of(tile);
  const int reach = args.reach, taps = 2 * args.radius + 1, height = tile.height;
  auto sum_along = [&](Axis axis, const Slot* slots, int y, int x, Values* sums) INLINE {
    UNROLL_IF_KNOWN for (int i = 0; i < taps; ++i) {
      const Real tap = weight<Real>(args.weights, i);
      UNROLL for (int k = 0; k < CELL; ++k)
        sums[k] +=
            tap * tile.plane<Real>(slots[k])(y + i * (axis == Axis::Y), x + i * (axis == Axis::X));
    }
  };
  stage<Real>(region.rows, region.columns + taps - 1, [&](int y, int x) INLINE {
    Values sums[CELL] = {};
    sum_along(Axis::Y, args.products, y, x, sums);
    UNROLL for (int k = 0; k < CELL; ++k)
      tile.plane<Real>(args.columns[k]).set(y, x, sums[k]);
  });
  const Plane<Real> by_dy = tile.plane<Real>(args.best_by_dy).from((reach + dy) * height, 0);
  const Plane<Real> by_dx = tile.plane<Real>(args.best_by_dx);
  const Real penalty = args.penalty;
  auto length = [](int shift) INLINE { return Real(shift < 0 ? -shift : shift); };
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    Values sums[CELL] = {}, best = dx > -reach ? by_dy(y, x) : splat(-LARGEST<Real>);
    sum_along(Axis::X, args.columns, y, x, sums);
    UNROLL for (int k = 0; k < CELL; ++k) {
      if (dx + k < -reach || dx + k > reach) continue;
      const Values score = sums[k] - penalty * (length(dy) + length(dx + k));
      const int row = (reach + dx + k) * height + y;
      by_dx.set(row, x, dy > -reach ? maximum(score, by_dx(row, x)) : score);
      best = maximum(best, score);
    }
    by_dy.set(y, x, best);
  });
}

template <class Real>
struct Peak {
  Real shift, best, second;
};

// Finds the peak of a cell's best scores along one axis, which lie `step` values apart.
template <class Real>
DEVICE Peak<Real> find_peak(const Real* scores, int step, int reach, bool finds_fractions) {
  int peak = 0;
  Real best = scores[0], second = 0;
  ROLLED for (int i = 1; i <= 2 * reach; ++i)
    if (scores[i * step] > best) best = scores[i * step], peak = i;
  ROLLED for (int i = 0; i <= 2 * reach; ++i) {
    const int distance = i < peak ? peak - i : i - peak;
    const bool is_slope =
        distance < 2 || (distance == 2 && scores[i * step] < scores[(i + peak) / 2 * step]);
    if (!is_slope) second = maximum(second, scores[i * step]);
  }
  if (!finds_fractions || peak == 0 || peak == 2 * reach) return {Real(peak - reach), best, second};
  const Real before = best - scores[(peak - 1) * step], after = best - scores[(peak + 1) * step];
  return {Real(peak - reach) + (before - after) / (2 * (before + after)), best, second};
}

// Returns the mean of a match's margin and that of the match back, or 0 if that leads elsewhere.
template <class Real>
DEVICE Real check_backwards(const Tile& tile, const BlockMatching& args, int y, int x, Real dy,
                            Real dx, Real margin) {
  const Matches& back = args.backward;
  const Offset row = tile.y + y + int(nearest(dy / CELL)),
               column = tile.x + x + int(nearest(dx / CELL));
  if (row < 0 || row >= back.height || column < 0 || column >= back.width) return 0;
  auto read = [&](const Array& field)
                  INLINE { return *(const Real*)address(field, tile.batch, tile.z, row, column); };
  const Real disagreement = greater(fabsf(dy + read(back.dy)), fabsf(dx + read(back.dx)));
  return disagreement < args.max_disagreement ? (margin + read(back.margin)) / 2 : 0;
}

template <class Real>
DEVICE void flow_search(Tile& tile, const BlockMatching& args) {
  const int reach = args.reach;
  ROLLED for (int dy = -reach; dy <= reach; ++dy) {
    ROLLED for (int dx = -round_up(reach, CELL); dx <= reach; dx += CELL) {
      multiply_cells<Real>(tile, afresh(args), dy, dx);
      keep_best_scores<Real>(tile, afresh(args), dy, dx);
    }
  }
  auto result = [&](int k) INLINE { return tile.plane<Real>(args.products[k]); };
  const Region region = region_of(tile);
  stage_pixels(region.rows, region.columns, [&](int y, int x) INLINE {
    auto peak_in = [&](Slot slot) INLINE {
      return find_peak(tile.plane<Real>(slot).at(y, x), tile.height * slot.stride, reach,
                       args.finds_fractions);
    };
    const Peak<Real> down = peak_in(args.best_by_dy), across = peak_in(args.best_by_dx);
    const Real second = greater(down.second, across.second);
    Real margin = down.best > args.min_score ? 1 - second / down.best : 0;
    if (args.backward.dy.data)
      margin = check_backwards(tile, args, y, x, down.shift, across.shift, margin);
    *result(0).at(y, x) = down.shift, *result(1).at(y, x) = across.shift;
    *result(2).at(y, x) = margin;
  });
  for_each_known<3>(3, [&](int k) INLINE { emit(tile, result(k), args.results[k]); });
}

KERNEL(flow_deal, PixelDealing, float)
KERNEL(flow_search, BlockMatching, float)
