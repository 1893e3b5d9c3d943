// Writes a flow and its confidence, and makes them missing where either image is, and where a pixel
// has moved into a hole. `rate_flow` in gpufilt/operators/motion/primitives.py has the formulas.
#include "../geometry/tap_spans.cuh"
#include "../runtime/region.cuh"
#include "matches.cuh"

struct FlowRating {
  Grid grid;
  Source inputs[5];  // dy, dx, the fit, and the two images; the last is 0 beyond its edges
  Matches matches;
  Matches nearby;  // may be absent
  Target results[3];
  bool follows_flow;  // false if the moving image cannot have holes
  int span;           // of the differences that measure the flow's bend
  float match_scale, limit, caution, half_margin, half_bend;
  Slot planes[5];
};

// Returns the moving image's pixels that are nearest to where the flow leads.
template <class Real>
DEVICE Lanes<Real> read_destinations(const Tile& tile, const Source& moving, int y, int x,
                                     const Real* dy, const Real* dx) {
  constexpr Real LONGEST = 1 << 30;
  TapSpans<1, Real> rows, columns;
  rows.displace(tile.y + y, 0, dy, LONGEST), columns.displace(tile.x + x, 1, dx, LONGEST);
  Real pixels[LANES<Real>];
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
    pixels[lane] =
        read_pixel<Real>(moving, tile.batch, tile.z, rows.first[lane], columns.first[lane]);
  return load(pixels) + load(rows.offset) + load(columns.offset);
}

// Returns the widest margin of those among the four nearest matches that agree with the flow.
template <class Real>
DEVICE Lanes<Real> find_margin(const Tile& tile, const FlowRating& args, int y, int x,
                               Lanes<Real> dy, Lanes<Real> dx) {
  const Matches& matches = args.matches;
  const int half = 1 << (matches.cell_bits - 1);
  const Real scale = args.match_scale;
  Lanes<Real> widest = {};
  UNROLL for (int k = 0; k < 4; ++k) {
    const Cells<Real> cells(tile, matches, k / 2 ? y + half : y - half,
                            k % 2 ? x + half : x - half);
    const auto agrees = (magnitude(cells.read(matches.dy) * scale - dy) < scale) &
                        (magnitude(cells.read(matches.dx) * scale - dx) < scale);
    const Lanes<Real> margin = cells.read(matches.margin);
    widest = agrees ? greater(widest, margin) : widest;
  }
  if (!args.nearby.margin.data) return widest;
  return lesser(widest, Cells<Real>(tile, args.nearby, y, x).read(args.nearby.margin));
}

// Returns the largest second difference of a part of the flow.
template <class Real>
DEVICE Lanes<Real> find_bend(Plane<Real> part, int y, int x, int span) {
  return greater(magnitude(part(y - span, x) + part(y + span, x) - 2 * part(y, x)),
                 magnitude(part(y, x - span) + part(y, x + span) - 2 * part(y, x)));
}

template <class Real>
DEVICE auto stays_inside(const Tile& tile, const Grid& grid, Lanes<Real> y, Lanes<Real> x) {
  constexpr Real HALF = 0.5;
  return (y + HALF >= Real(-tile.y)) & (y + HALF < Real(grid.height - tile.y)) &
         (x + HALF >= Real(-tile.x)) & (x + HALF < Real(grid.width - tile.x));
}

template <class Real>
DEVICE void flow_rate(Tile& tile, const FlowRating& args) {
  using Values = Lanes<Real>;
  auto plane = [&](int k) INLINE { return tile.plane<Real>(args.planes[k]); };
  const Region region = region_of(tile);
  const int span = args.span, width = round_up(region.columns, LANES<Real>);
  for_each_known<5>(5, [&](int k) INLINE {
    const int halo = k < 2 ? span : 0;
    fetch(tile, args.inputs[k], {0, -halo, -halo, region.rows + 2 * halo, width + 2 * halo},
          plane(k));
  });
  // The confidence takes the place of the fit, and dy and dx those of the images.
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    const FlowRating& now = afresh(args);
    const Plane<Real> down = plane(0).from(span, span), across = plane(1).from(span, span);
    const Values dy = down(y, x), dx = across(y, x), fit = plane(2)(y, x), zero = {};
    const Values reference = plane(3)(y, x), moving = plane(4)(y, x);
    Values destination = {};
    if (args.follows_flow)
      destination = read_destinations(tile, now.inputs[4], y, x, down.at(y, x), across.at(y, x));
    const auto is_valid =
        (reference == reference) & (moving == moving) & (destination == destination);

    const Values bend =
        greater(find_bend(down, y, x, span), find_bend(across, y, x, span)) / Real(now.half_bend);
    const Values ambiguity = Real(now.half_margin) / find_margin<Real>(tile, now, y, x, dy, dx);
    const Values doubt = Real(now.caution) * (1 / fit - 1) + ambiguity * ambiguity + bend * bend;
    const Values columns = gather<Real>([=](int lane) INLINE { return Real(x + lane); });
    const auto is_within = stays_inside<Real>(tile, now.grid, dy + Real(y), dx + columns) &
                           (greater(magnitude(dy), magnitude(dx)) <= Real(now.limit));
    const Values results[] = {is_within ? 1 / (1 + doubt) : zero, dy, dx};
    UNROLL for (int k = 0; k < 3; ++k)
      plane(2 + k).set(y, x, is_valid ? results[k] : splat<Real>(MISSING));
  });
  for_each_known<3>(3, [&](int k) INLINE { emit(tile, plane(2 + k), args.results[(k + 2) % 3]); });
}

KERNEL(flow_rate, FlowRating, float)
KERNEL(flow_rate, FlowRating, double)
