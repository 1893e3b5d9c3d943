// Writes a flow and its confidence, and makes them missing where either image is, and where a pixel
// has moved into a hole.
#include "../geometry/tap_spans.cuh"
#include "../runtime/region.cuh"

struct FlowMask {
  Grid grid;
  Source inputs[5];  // dy, dx, the confidence, and the two images; the last is 0 beyond its edges
  Target results[3];
  bool follows_flow;  // false if the moving image cannot have holes
  Slot planes[5];
};

// Returns the moving image's pixels that are nearest to where the flow leads.
template <class Real>
DEVICE Lanes<Real> read_matches(const Tile& tile, const Source& moving, int y, int x,
                                const Real* dy, const Real* dx) {
  constexpr Real LONGEST = 1 << 30;
  TapSpans<1, Real> rows, columns;
  rows.displace(tile.y + y, 0, dy, LONGEST), columns.displace(tile.x + x, 1, dx, LONGEST);
  Real matches[LANES<Real>];
  ROLLED for (int lane = 0; lane < LANES<Real>; ++lane)
    matches[lane] =
        read_pixel<Real>(moving, tile.batch, tile.z, rows.first[lane], columns.first[lane]);
  return load(matches) + load(rows.offset) + load(columns.offset);
}

template <class Real>
DEVICE void mask_flow(Tile& tile, const FlowMask& args) {
  using Values = Lanes<Real>;
  auto plane = [&](int k) INLINE { return tile.plane<Real>(args.planes[k]); };
  const Region region = region_of(tile);
  const Window window{0, 0, 0, region.rows, round_up(region.columns, LANES<Real>)};
  for_each_known<5>(5, [&](int k) INLINE { fetch(tile, args.inputs[k], window, plane(k)); });
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    const Values reference = plane(3)(y, x), moving = plane(4)(y, x);
    Values matches = {};
    if (args.follows_flow)
      matches =
          read_matches(tile, afresh(args).inputs[4], y, x, plane(0).at(y, x), plane(1).at(y, x));
    const auto is_valid = (reference == reference) & (moving == moving) & (matches == matches);
    UNROLL for (int k = 0; k < 3; ++k)
      plane(k).set(y, x, is_valid ? plane(k)(y, x) : splat<Real>(MISSING));
  });
  for_each_known<3>(3, [&](int k) INLINE { emit(tile, plane(k), args.results[k]); });
}

KERNEL(mask_flow, FlowMask, float)
KERNEL(mask_flow, FlowMask, double)
