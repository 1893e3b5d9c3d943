// Takes one Lucas-Kanade step between two images of normalised contrast, one of which has been
// warped by the flow so far. `refine_flow` in gpufilt/operators/motion/primitives.py has the
// formulas.
//
// flow_step does all of it. Where its window does not fit into scratch, flow_terms writes each
// pixel's terms, a separable filter sums them, and flow_solve finishes.
#include "../runtime/math.cuh"
#include "../runtime/region.cuh"
#include "../runtime/slide.cuh"

constexpr int FLOW_TERMS = 6;

struct FlowConstants {
  float softening, stiffness, rim_weight, misfit_weight, min_misfit, limit;
};

struct LucasKanadeStep {
  Grid grid;
  Source inputs[4];   // the two images, dy and dx; all are missing outside the image
  Target results[6];  // dy, dx and the confidence; or the terms
  FlowConstants constants;
  int radius;       // of the window
  Slot terms[6];    // find_gradient and find_terms work in these too
  Slot valid;       // whether both images have a pixel
  Slot rows;        // one term's sums along x; it takes the place of `valid`
  Weights weights;  // the smoother's taps at 0, 1 and 2, the derivative's at 1 and 2, the window
};

struct FlowSolve {
  Grid grid;
  Source terms[6];
  Target results[3];
  FlowConstants constants;
  Slot planes[6];
};

template <class Real>
struct TermPlanes {
  Plane<Real> planes[FLOW_TERMS];

  DEVICE TermPlanes(const Tile& tile, const Slot* slots) {
    UNROLL for (int k = 0; k < FLOW_TERMS; ++k)
      planes[k] = tile.plane<Real>(slots[k]);
  }
  DEVICE Plane<Real> operator[](int k) const { return planes[k]; }
};

// Leaves the gradient along y, x and t in the first three planes of the terms, on `height` x
// `width` pixels. It is 0 at a pixel that either image lacks.
template <class Real>
DEVICE void find_gradient(Tile& tile, const LucasKanadeStep& args, int height, int width) {
  using Values = Lanes<Real>;
  const TermPlanes<Real> terms(tile, args.terms);
  const Plane<Real> mean = terms[0], change = terms[1], valid = tile.plane<Real>(args.valid);
  const Window window{0, -args.radius - 2, -args.radius - 2, height + 4, width + 4};
  for_each_known<2>(2,
                    [&](int k) INLINE { fetch(tile, args.inputs[k], window, k ? change : mean); });

  // Normalised images have a mean of 0, so 0 stands for a pixel that either of them lacks.
  stage<Real>(height + 4, width + 4, [=](int y, int x) INLINE {
    const Values sum = change(y, x) + mean(y, x), difference = change(y, x) - mean(y, x), zero = {};
    mean.set(y, x, sum == sum ? sum * Real(0.5) : zero);
    change.set(y, x, sum == sum ? difference : zero);
    valid.set(y, x, sum == sum ? splat<Real>(1) : zero);
  });

  auto tap = [&](int k) INLINE { return weight<Real>(args.weights, k); };
  auto smoothed = [s0 = tap(0), s1 = tap(1), s2 = tap(2)](const Real* at, int step) INLINE {
    return s0 * load(at) + s1 * (load(at + step) + load(at - step)) +
           s2 * (load(at + 2 * step) + load(at - 2 * step));
  };
  auto slope = [d1 = tap(3), d2 = tap(4)](const Real* at, int step) INLINE {
    return d1 * (load(at + step) - load(at - step)) +
           d2 * (load(at + 2 * step) - load(at - 2 * step));
  };
  const Plane<Real> for_y = terms[3], for_x = terms[4], for_t = terms[5];
  const Real rim_weight = args.constants.rim_weight;
  stage<Real>(height + 4, width, [=](int y, int x) INLINE {
    const Values level = smoothed(mean.at(y, x + 2), 1), rise = slope(mean.at(y, x + 2), 1);
    for_y.set(y, x, level), for_x.set(y, x, rise),
        for_t.set(y, x, smoothed(change.at(y, x + 2), 1));
  });
  stage<Real>(height, width, [=](int y, int x) INLINE {
    const Values around =
        valid(y + 1, x + 2) * valid(y + 3, x + 2) * valid(y + 2, x + 1) * valid(y + 2, x + 3);
    const Values kept = valid(y + 2, x + 2) * greater(around, splat(rim_weight));
    const Values gy = kept * slope(for_y.at(y + 2, x), for_y.stride);
    const Values gx = kept * smoothed(for_x.at(y + 2, x), for_x.stride);
    const Values gt = kept * smoothed(for_t.at(y + 2, x), for_t.stride);
    terms[0].set(y, x, gy), terms[1].set(y, x, gx), terms[2].set(y, x, gt);
  });
}

// Computes the terms on a region, and within the window's radius around it.
template <class Real>
DEVICE void find_terms(Tile& tile, const LucasKanadeStep& args, Region region) {
  using Values = Lanes<Real>;
  const int height = region.rows + 2 * args.radius, width = region.columns + 2 * args.radius;
  find_gradient<Real>(tile, args, height, width);
  const Window window{0, -args.radius, -args.radius, height, width};
  for_each_known<2>(2, [&](int axis) INLINE {
    fetch(tile, args.inputs[2 + axis], window, tile.plane<Real>(args.terms[3 + axis]));
  });

  const TermPlanes<Real> terms(tile, args.terms);
  const Real softening = args.constants.softening, stiffness = args.constants.stiffness;
  stage<Real>(height, width, [=](int y, int x) INLINE {
    const Values gy = terms[0](y, x), gx = terms[1](y, x), gt = terms[2](y, x), zero = {};
    const Values w = 1 / (gy * gy + gx * gx + gt * gt + softening);
    const auto is_inside = terms[3](y, x) == terms[3](y, x);
    const Values dy = is_inside ? terms[3](y, x) : zero, dx = is_inside ? terms[4](y, x) : zero;
    const Values pull = is_inside ? splat(stiffness) : zero;
    const Values yy = w * gy * gy + pull, yx = w * gy * gx, xx = w * gx * gx + pull;
    terms[0].set(y, x, yy), terms[1].set(y, x, yx), terms[2].set(y, x, xx);
    terms[3].set(y, x, yy * dy + yx * dx - w * gy * gt);
    terms[4].set(y, x, yx * dy + xx * dx - w * gx * gt);
    terms[5].set(y, x, w * gt * gt);
  });
}

template <class Real>
DEVICE void solve_and_emit(const Tile& tile, const Slot* slots, const FlowConstants& constants,
                           const Target* results) {
  using Values = Lanes<Real>;
  const TermPlanes<Real> sums(tile, slots);
  const Real stiffness = constants.stiffness, longest = constants.limit;
  const Real misfit_weight = constants.misfit_weight, min_misfit = constants.min_misfit;
  const Region region = region_of(tile);
  stage<Real>(region.rows, region.columns, [=](int y, int x) INLINE {
    const Values yy = sums[0](y, x), yx = sums[1](y, x), xx = sums[2](y, x);
    const Values by = sums[3](y, x), bx = sums[4](y, x), limit = splat(longest);
    const Values scale = 1 / (yy * xx - yx * yx), half = (yy - xx) * Real(0.5);
    const Values weakest = (yy + xx) * Real(0.5) - root(half * half + yx * yx);
    const Values evidence = greater(weakest - stiffness, Values{});
    const Values misfit = sums[5](y, x) * misfit_weight + min_misfit;
    sums[0].set(y, x, greater(-limit, lesser(limit, (xx * by - yx * bx) * scale)));
    sums[1].set(y, x, greater(-limit, lesser(limit, (yy * bx - yx * by) * scale)));
    sums[2].set(y, x, evidence / (evidence + misfit));
  });
  for_each_known<3>(3, [&](int k) INLINE { emit(tile, tile.plane<Real>(slots[k]), results[k]); });
}

template <class Real>
DEVICE void flow_step(Tile& tile, const LucasKanadeStep& args) {
  const Taps window{args.weights, 5, 2 * args.radius + 1};
  const Plane<Real> rows = tile.plane<Real>(args.rows);
  find_terms<Real>(tile, args, {tile.height, tile.width});
  for_each_known<FLOW_TERMS>(FLOW_TERMS, [&](int k) INLINE {
    const Plane<Real> term = tile.plane<Real>(args.terms[k]);
    slide<Axis::X, false>(tile, term, rows, tile.height + 2 * args.radius, window);
    slide<Axis::Y, false>(tile, rows, term, tile.height, window);
  });
  solve_and_emit<Real>(tile, args.terms, args.constants, args.results);
}

template <class Real>
DEVICE void flow_terms(Tile& tile, const LucasKanadeStep& args) {
  find_terms<Real>(tile, args, region_of(tile));
  for_each_known<FLOW_TERMS>(FLOW_TERMS, [&](int k) INLINE {
    emit(tile, tile.plane<Real>(args.terms[k]), args.results[k]);
  });
}

template <class Real>
DEVICE void flow_solve(Tile& tile, const FlowSolve& args) {
  const Region region = region_of(tile);
  const Window window{0, 0, 0, region.rows, region.columns};
  for_each_known<FLOW_TERMS>(FLOW_TERMS, [&](int k) INLINE {
    fetch(tile, args.terms[k], window, tile.plane<Real>(args.planes[k]));
  });
  solve_and_emit<Real>(tile, args.planes, args.constants, args.results);
}

KERNEL(flow_step, LucasKanadeStep, float)
KERNEL(flow_terms, LucasKanadeStep, float)
KERNEL(flow_solve, FlowSolve, float)
