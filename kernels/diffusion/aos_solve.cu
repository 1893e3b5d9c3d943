// Takes the implicit part of a step of additive operator splitting (AOS): it applies
// (I - 2 step A)^-1 along every row, or along every column.
//
// The inverse dies out geometrically. A tile solves its lines to `reach` pixels beyond its ends,
// past which nothing is left but rounding; so a border that wraps needs no cyclic solver.
#include "stencils.cuh"

struct DiffusionLines {
  Grid grid;
  Source sources[3];  // the values, their diffusivity, and perhaps an image to average with
  Target target;
  bool runs_down;
  int reach;
  double step;
  Slot planes[3];
};

// Solves one tridiagonal system in place, by the Thomas algorithm. The diffusivities in `weights`
// are overwritten with the factors of the back substitution.
template <class Real>
DEVICE void solve_line(Real* values, Real* weights, int stride, int length, Real step) {
  Real inflow = 0, resistance = 0;  // what the pixels so far add to this one's equation
  ROLLED for (int i = 0; i < length; ++i, values += stride, weights += stride) {
    const Real link =
        i + 1 < length ? if_finite(*values + values[stride], *weights + weights[stride]) * step : 0;
    const Real scale = 1 / (1 + resistance + link);
    *values = (*values + inflow) * scale;
    *weights = link * scale;
    inflow = link * or_zero(*values);
    resistance = link * (1 - *weights);
  }
  Real next = 0;
  ROLLED for (int i = 0; i < length; ++i) {
    values -= stride, weights -= stride;
    *values += *weights * next;
    next = or_zero(*values);
  }
}

template <class Real>
DEVICE void diffusion_lines(Tile& tile, const DiffusionLines& args) {
  trim<Real>(tile);
  const bool down = args.runs_down, averages = args.sources[2].pixels.data;
  const int above = down ? args.reach : 0, beside = down ? 0 : args.reach;
  for_each_known<3>(2 + averages, [&](int i) INLINE {
    const int y = i < 2 ? above : 0, x = i < 2 ? beside : 0;
    fetch(tile, args.sources[i], {0, -y, -x, tile.height + 2 * y, tile.width + 2 * x},
          tile.plane<Real>(args.planes[i]));
  });
  const Plane<Real> values = tile.plane<Real>(args.planes[0]);
  const Plane<Real> weights = tile.plane<Real>(args.planes[1]);
  const int along = down ? values.stride : 1, abreast = down ? 1 : values.stride;
  const int length = (down ? tile.rows : tile.columns) + 2 * args.reach;
  stage_pixels(1, down ? tile.columns : tile.rows, [&](int, int line) INLINE {
    solve_line<Real>(values.data + line * abreast, weights.data + line * abreast, along, length,
                     args.step);
  });
  const Plane<Real> result = values.from(above, beside), other = tile.plane<Real>(args.planes[2]);
  if (averages)
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
      result.set(y, x, (result(y, x) + other(y, x)) * Real(0.5));
    });
  emit(tile, result, args.target);
}

KERNEL(diffusion_lines, DiffusionLines, float)
KERNEL(diffusion_lines, DiffusionLines, double)
