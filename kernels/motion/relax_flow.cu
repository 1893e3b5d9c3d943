// Variational refinement of a flow. `relax_flow` in gpufilt/operators/motion/primitives.py has the
// formulas. All sweeps run in scratch, on a region that shrinks by a pixel all round with each.
#include "../runtime/quick_math.cuh"
#include "../runtime/region.cuh"

constexpr int MAX_SWEEPS = 8;

struct FlowRelaxation {
  Grid grid;
  Source images[2], flow[2];
  Target results[2];
  int sweeps;  // an even number, up to MAX_SWEEPS
  float smoothness, softening, misfit_floor, slope_floor, momentum, limit;
  float near_tap, far_tap;   // of the derivative, at 1 and 2
  Slot flows[2], others[2];  // sweeps alternate between them; the others begin with the images
  Slot gradient[2], misfit;  // the misfit that is predicted for no flow at all
  Slot links;                // how strongly a pixel is tied to the one below, and to the next
  Slot gain;                 // how far a pixel moves along the gradient, for each unit of misfit
};

// A vector in each pixel.
template <class Real>
struct VectorPlanes {
  Plane<Real> y, x;

  DEVICE VectorPlanes(const Tile& tile, const Slot* slots)
      : y(tile.plane<Real>(slots[0])), x(tile.plane<Real>(slots[1])) {}
};

// A stage over the tile and its halo, less `inset` pixels all round and plus `lead` at the start.
template <class Real, class Body>
DEVICE void stage_inset(const Tile& tile, int halo, int inset, int lead, Body body) {
  const Region region = region_of(tile);
  const int more = 2 * (halo - inset) + lead, first = inset - lead;
  stage<Real>(region.rows + more, region.columns + more,
              [=](int y, int x) INLINE { body(y + first, x + first); });
}

// Finds the gradient and the misfit. Both are 0 where they would draw on a missing pixel.
template <class Real>
DEVICE void linearise(Tile& tile, const FlowRelaxation& args, int halo) {
  using Values = Lanes<Real>;
  const VectorPlanes<Real> flow(tile, args.flows), gradient(tile, args.gradient);
  const Plane<Real> fixed = tile.plane<Real>(args.others[0]).from(1, 1);
  const Plane<Real> warped = tile.plane<Real>(args.others[1]).from(1, 1);
  const Plane<Real> misfit = tile.plane<Real>(args.misfit);
  const Real near_tap = args.near_tap / 2, far_tap = args.far_tap / 2, softening = args.softening;
  stage_inset<Real>(tile, halo, 1, 0, [=](int y, int x) INLINE {
    auto slope = [=](int down, int across) INLINE {
      auto sum = [=](int k) INLINE {
        return fixed(y + k * down, x + k * across) + warped(y + k * down, x + k * across);
      };
      return near_tap * (sum(1) - sum(-1)) + far_tap * (sum(2) - sum(-2));
    };
    const Values gy = slope(1, 0), gx = slope(0, 1), zero = {};
    const Values scale = inverse_root(gy * gy + gx * gx + softening);
    const Values rest =
        (warped(y, x) - fixed(y, x) - gy * flow.y(y, x) - gx * flow.x(y, x)) * scale;
    gradient.y.set(y, x, rest == rest ? gy * scale : zero);
    gradient.x.set(y, x, rest == rest ? gx * scale : zero);
    misfit.set(y, x, rest == rest ? rest : zero);
  });
}

// Finds the weights that turn both absolute values into squares, at the flow so far.
template <class Real>
DEVICE void find_weights(const Tile& tile, const FlowRelaxation& args, int halo) {
  using Values = Lanes<Real>;
  const VectorPlanes<Real> flow(tile, args.flows), gradient(tile, args.gradient);
  const Plane<Real> links = tile.plane<Real>(args.links), gain = tile.plane<Real>(args.gain);
  const Plane<Real> misfit = tile.plane<Real>(args.misfit);
  const Real smoothness = args.smoothness, slope_floor = args.slope_floor * args.slope_floor;
  const Real misfit_floor = args.misfit_floor * args.misfit_floor;
  stage_inset<Real>(tile, halo, 1, 1, [=](int y, int x) INLINE {
    auto steepness = [=](Plane<Real> part) INLINE {
      const Values down = part(y + 1, x) - part(y, x), across = part(y, x + 1) - part(y, x);
      return down * down + across * across;
    };
    links.set(y, x, smoothness * inverse_root(steepness(flow.y) + steepness(flow.x) + slope_floor));
  });
  stage_inset<Real>(tile, halo, 1, 0, [=](int y, int x) INLINE {
    const Values gy = gradient.y(y, x), gx = gradient.x(y, x);
    const Values error = gy * flow.y(y, x) + gx * flow.x(y, x) + misfit(y, x);
    const Values tied = 2 * links(y, x) + links(y - 1, x) + links(y, x - 1);
    gain.set(y, x, 1 / (tied * quick_root(error * error + misfit_floor) + gy * gy + gx * gx));
  });
}

// Solves for each pixel's flow, given those of its neighbours in `from`. With `has_momentum`, `to`
// holds the flow of the sweep before.
template <class Real>
DEVICE void sweep(const Tile& tile, const FlowRelaxation& args, int halo, int inset,
                  VectorPlanes<Real> from, VectorPlanes<Real> to, bool has_momentum) {
  using Values = Lanes<Real>;
  const VectorPlanes<Real> gradient(tile, args.gradient);
  const Plane<Real> links = tile.plane<Real>(args.links), gain = tile.plane<Real>(args.gain);
  const Plane<Real> misfit = tile.plane<Real>(args.misfit);
  const Real momentum = args.momentum, limit = args.limit;
  stage_inset<Real>(tile, halo, inset, 0, [=](int y, int x) INLINE {
    const Values own = links(y, x), above = links(y - 1, x), left = links(y, x - 1);
    const Values share = 1 / (2 * own + above + left);
    auto mean = [=](Plane<Real> part) INLINE {
      return share * (own * (part(y + 1, x) + part(y, x + 1)) + above * part(y - 1, x) +
                      left * part(y, x - 1));
    };
    const Values dy = mean(from.y), dx = mean(from.x), gy = gradient.y(y, x), gx = gradient.x(y, x);
    const Values step = gain(y, x) * (gy * dy + gx * dx + misfit(y, x));
    auto put = [=](Plane<Real> part, Values solved) INLINE {
      if (has_momentum) solved += momentum * (solved - part(y, x));
      part.set(y, x, greater(splat(-limit), lesser(splat(limit), solved)));
    };
    put(to.y, dy - step * gy), put(to.x, dx - step * gx);
  });
}

template <class Real>
DEVICE void flow_relax(Tile& tile, const FlowRelaxation& args) {
  const int halo = args.sweeps;
  const Region region = region_of(tile);
  auto around = [=](int by) INLINE {
    return Window{0, -by, -by, region.rows + 2 * by, region.columns + 2 * by};
  };
  for_each_known<2>(2, [&](int k) INLINE {
    fetch(tile, args.images[k], around(halo + 1), tile.plane<Real>(args.others[k]));
    fetch(tile, args.flow[k], around(halo), tile.plane<Real>(args.flows[k]));
  });
  linearise<Real>(tile, args, halo);
  find_weights<Real>(tile, args, halo);
  for_each_known<MAX_SWEEPS>(halo, [&](int done) INLINE {
    const FlowRelaxation& now = afresh(args);
    const VectorPlanes<Real> from(tile, done % 2 ? now.others : now.flows);
    const VectorPlanes<Real> to(tile, done % 2 ? now.flows : now.others);
    sweep(tile, now, halo, done + 1, from, to, done > 0);
  });
  for_each_known<2>(2, [&](int axis) INLINE {
    emit(tile, tile.plane<Real>(args.flows[axis]).from(halo, halo), args.results[axis]);
  });
}

KERNEL(flow_relax, FlowRelaxation, float)
