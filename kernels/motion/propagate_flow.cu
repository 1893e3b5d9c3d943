// Lets each pixel take a neighbour's flow, or its block's match, if that fits better than its own.
// `propagate_flow` in gpufilt/operators/motion/primitives.py has the formulas.
#include "../runtime/order.cuh"
#include "../runtime/region.cuh"
#include "matches.cuh"

constexpr int PROPAGATION_RADIUS = 3;  // of the window in which candidates are compared
constexpr int PROPAGATION_NEIGHBOURS = 8;

struct FlowPropagation {
  Grid grid;
  Source reference, flow[2];
  Array moving;     // of floats, with packed rows and NaN in its holes
  Matches matches;  // may be absent
  Target results[2];
  int neighbour_y[8], neighbour_x[8];
  int reach;  // of the farthest neighbour
  float max_cost, missing_cost, handicap, match_handicap, min_margin;
  Slot fixed, flows[2], matched[2], costs, columns, lowest, chosen[2];
  Weights weights;
};

// Interpolates the moving image linearly, where a flow leads from the Lanes at a place in the tile.
template <class Real>
class LinearSampler {
  using Values = Lanes<Real>;
  const Real* corner;  // the tile's
  Offset stride, to_origin;
  Real top, bottom, left, right;  // the range of the first tap, measured from the tile's corner

  DEVICE static Values whole_part(Values shift) {
    const Values rounded = (shift + ROUNDER) - ROUNDER;
    return rounded > shift ? rounded - 1 : rounded;
  }

 public:
  DEVICE LinearSampler(const Tile& tile, const Grid& grid, const Array& image)
      : corner((const Real*)address(image, tile.batch, tile.z, tile.y, tile.x)),
        stride(image.stride[2] / Offset(sizeof(Real))),
        to_origin(-tile.y * stride - tile.x),
        top(-tile.y),
        bottom(grid.height - 2 - tile.y),
        left(-tile.x),
        right(grid.width - 2 - tile.x) {}

  DEVICE Values operator()(int y, int x, Values dy, Values dx) const {
    const Values lanes = gather<Real>([](int lane) INLINE { return Real(lane); });
    const Values whole_y = whole_part(dy), whole_x = whole_part(dx);
    const Values row = whole_y + Real(y), column = whole_x + Real(x) + lanes;
    const auto is_inside = (row >= top) & (row <= bottom) & (column >= left) & (column <= right);
    if (!any(is_inside)) return splat<Real>(MISSING);

    auto blend = [&](auto tap) INLINE {
      const Values down = dy - whole_y, across = dx - whole_x, a = tap(0), b = tap(stride);
      const Values upper = a + across * (tap(1) - a), lower = b + across * (tap(stride + 1) - b);
      return upper + down * (lower - upper);
    };
    Real rows[LANES<Real>], columns[LANES<Real>];
    store(rows, row), store(columns, column);
    // Where motion is smooth, the lanes' pixels mostly lie side by side, and can be loaded at once.
    if (LANES<Real> == 1 ||
        !any((is_inside == 0) | (row != rows[0]) | (column != columns[0] + lanes))) {
      const Real* first = corner + int(rows[0]) * stride + int(columns[0]);
      return blend([=](Offset step) INLINE { return load(first + step); });
    }
    store(rows, is_inside ? row : splat<Real>(MISSING));
    const Real* firsts[LANES<Real>];
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
      firsts[lane] =
          corner +
          (rows[lane] == rows[lane] ? int(rows[lane]) * stride + int(columns[lane]) : to_origin);
    const Values value = blend([&](Offset step) INLINE {
      return gather<Real>([&](int lane) INLINE { return firsts[lane][step]; });
    });
    return is_inside ? value : splat<Real>(MISSING);
  }
};

// Keeps a flow where its cost, times `handicap`, is the lowest so far. Its planes begin
// at the first pixel's first tap.
template <class Real>
DEVICE void try_flow(const Tile& tile, const FlowPropagation& args, Plane<Real> dy, Plane<Real> dx,
                     bool is_first, Real handicap) {
  using Values = Lanes<Real>;
  constexpr int RADIUS = PROPAGATION_RADIUS;
  auto plane = [&](Slot slot) INLINE { return tile.plane<Real>(slot); };
  const Plane<Real> fixed = plane(args.fixed), costs = plane(args.costs),
                    columns = plane(args.columns);
  const Plane<Real> lowest = plane(args.lowest), chosen_y = plane(args.chosen[0]),
                    chosen_x = plane(args.chosen[1]);
  const Region region = region_of(tile);
  const LinearSampler<Real> moving(tile, args.grid, args.moving);
  const Real max_cost = args.max_cost, missing_cost = args.missing_cost;

  stage<Real>(region.rows + 2 * RADIUS, region.columns + 2 * RADIUS, [=](int y, int x) INLINE {
    const Values cost = magnitude(fixed(y, x) - moving(y - RADIUS, x - RADIUS, dy(y, x), dx(y, x)));
    costs.set(y, x, cost == cost ? lesser(cost, splat(max_cost)) : splat(missing_cost));
  });
  Real taps[RADIUS + 1];
  UNROLL for (int k = 0; k <= RADIUS; ++k)
    taps[k] = weight<Real>(args.weights, RADIUS + k);
  auto sum_around = [=](const Real* centre, int step) INLINE {
    Values sum = taps[0] * load(centre);
    UNROLL for (int k = 1; k <= RADIUS; ++k)
      sum += taps[k] * (load(centre - k * step) + load(centre + k * step));
    return sum;
  };
  stage<Real>(region.rows, region.columns + 2 * RADIUS, [=](int y, int x) INLINE {
    columns.set(y, x, sum_around(costs.at(y + RADIUS, x), costs.stride));
  });
  stage<Real>(region.rows, region.columns, [=](int y, int x) INLINE {
    const Values cost = sum_around(columns.at(y, x + RADIUS), 1) * handicap;
    const Values before = is_first ? cost : lowest(y, x);
    const Values new_y = dy(y + RADIUS, x + RADIUS), new_x = dx(y + RADIUS, x + RADIUS);
    chosen_y.set(y, x, is_first ? new_y : cost < before ? new_y : chosen_y(y, x));
    chosen_x.set(y, x, is_first ? new_x : cost < before ? new_x : chosen_x(y, x));
    lowest.set(y, x, lesser(cost, before));
  });
}

template <class Real>
DEVICE void flow_propagate(Tile& tile, const FlowPropagation& args) {
  constexpr int RADIUS = PROPAGATION_RADIUS, LAST = PROPAGATION_NEIGHBOURS;
  auto plane = [&](Slot slot) INLINE { return tile.plane<Real>(slot); };
  const Region region = region_of(tile);
  const int reach = args.reach, height = region.rows + 2 * RADIUS,
            width = region.columns + 2 * RADIUS;
  fetch(tile, args.reference, {0, -RADIUS, -RADIUS, height, width}, plane(args.fixed));
  for_each_known<2>(2, [&](int axis) INLINE {
    const Window window{0, -RADIUS - reach, -RADIUS - reach, height + 2 * reach, width + 2 * reach};
    fetch(tile, args.flow[axis], window, plane(args.flows[axis]));
  });
  const bool has_matches = args.matches.dy.data;
  if (has_matches) {
    stage<Real>(height, width, [&](int y, int x) INLINE {
      const Cells<Real> cells(tile, args.matches, y - RADIUS, x - RADIUS);
      const Lanes<Real> own_y = plane(args.flows[0])(y + reach, x + reach),
                        own_x = plane(args.flows[1])(y + reach, x + reach);
      const Lanes<Real> dy = cells.read(args.matches.dy), dx = cells.read(args.matches.dx);
      const auto is_news = (cells.read(args.matches.margin) > args.min_margin) &
                           (greater(magnitude(dy - own_y), magnitude(dx - own_x)) > Real(0.5));
      plane(args.matched[0]).set(y, x, is_news ? dy : own_y);
      plane(args.matched[1]).set(y, x, is_news ? dx : own_x);
    });
  }
  // The candidates are the pixel's own flow, those of its neighbours, and the match.
  for_each_known<LAST + 2>(LAST + 1 + has_matches, [&](int k) INLINE {
    const FlowPropagation& now = afresh(args);
    const bool is_own = k == 0, is_match = k > LAST, is_neighbour = !is_own && !is_match;
    const int y = reach + (is_neighbour ? now.neighbour_y[k - 1] : 0);
    const int x = reach + (is_neighbour ? now.neighbour_x[k - 1] : 0);
    auto candidate = [&](int axis) INLINE {
      return is_match ? plane(now.matched[axis]) : plane(now.flows[axis]).from(y, x);
    };
    const Real handicap = is_own ? Real(1) : Real(is_match ? now.match_handicap : now.handicap);
    try_flow<Real>(tile, now, candidate(0), candidate(1), is_own, handicap);
  });
  for_each_known<2>(
      2, [&](int axis) INLINE { emit(tile, plane(args.chosen[axis]), args.results[axis]); });
}

KERNEL(flow_propagate, FlowPropagation, float)
