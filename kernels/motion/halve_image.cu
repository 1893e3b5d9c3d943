// Makes the next level of a pyramid: the mean of the valid pixels around every second pixel. Holes
// shrink, so that coarse levels can match across them.
#include "../runtime/region.cuh"

struct ImageHalving {
  Grid grid;  // of the source
  Source source;
  Array halved;  // of the working type
  int radius;
  double min_support;  // the share of the weights that must fall on valid pixels
  Slot values, sums, supports;
  Weights weights;
};

template <class Real>
DEVICE void flow_halve(Tile& tile, const ImageHalving& args) {
  using Values = Lanes<Real>;
  const Plane<Real> values = tile.plane<Real>(args.values), sums = tile.plane<Real>(args.sums);
  const Plane<Real> supports = tile.plane<Real>(args.supports);
  const Region region = region_of(tile);
  const int radius = args.radius, rows = (region.rows + 1) / 2, width = region.columns + 2 * radius;
  const Real min_support = args.min_support;

  fetch(tile, args.source, {0, -radius, -radius, region.rows + 2 * radius, width}, values);
  stage<Real>(rows, width, [&](int y, int x) INLINE {
    const Values zero = {};
    Values sum = {}, support = {};
    UNROLL_IF_KNOWN for (int k = 0; k <= 2 * radius; ++k) {
      const Real tap = weight<Real>(args.weights, k);
      const Values value = values(2 * y + k, x);
      sum += tap * (value == value ? value : zero), support += value == value ? splat(tap) : zero;
    }
    sums.set(y, x, sum), supports.set(y, x, support);
  });
  stage<Real>(rows, region.columns, [&](int y, int x) INLINE {
    Values sum = {}, support = {};
    UNROLL_IF_KNOWN for (int k = 0; k <= 2 * radius; ++k) {
      const Real tap = weight<Real>(args.weights, k);
      sum += tap * sums(y, x + k), support += tap * supports(y, x + k);
    }
    values.set(y, x, support >= min_support ? sum / support : splat<Real>(MISSING));
  });
  Real* const corner = (Real*)address(args.halved, tile.batch, tile.z, tile.y / 2, tile.x / 2);
  const Offset stride = args.halved.stride[2] / Offset(sizeof(Real));
  stage_pixels(rows, (region.columns + 1) / 2, [&](int y, int x) INLINE {
    if (!SPECIALISED || (2 * y < tile.rows && 2 * x < tile.columns))
      corner[y * stride + x] = *values.at(y, 2 * x);
  });
}

KERNEL(flow_halve, ImageHalving, float)
KERNEL(flow_halve, ImageHalving, double)
