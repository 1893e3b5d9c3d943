// Fills the missing pixels of a series of frames from the valid ones that lie on their paths.
#include "../runtime/order.cuh"
#include "patch.cuh"
#include "stencils.cuh"

struct InpaintPaths {
  Grid grid;
  Source frames;       // these three are in the working type, with no mask and no nodata
  Source velocity[2];  // along y and x; where one is absent, `steady` holds for all pixels
  Target target;
  double steady[2];
  Index distance, most_frames, reach;
  bool needs_both_ends;
  Slot values;
};

template <>
constexpr int REGISTERS<InpaintPaths> = 128;  // for a path, and the weights of a patch

// The first valid value on a path, and the number of frames to it. Both are NaN if there is none.
template <class Real>
struct PathEnd {
  Lanes<Real> value, frames;
};

// Follows the pixels at (y, x) that are `wanted` forwards or backwards in time, by Heun's method.
template <class Real, class Mask>
DEVICE PathEnd<Real> follow(const Tile& tile, const InpaintPaths& args, int y, int x, int side,
                            Mask wanted) {
  using V = Lanes<Real>;
  const V reach = splat(Real(args.reach));
  V offset[2] = {}, velocity[2] = {splat<Real>(args.steady[0]), splat<Real>(args.steady[1])};
  PathEnd<Real> end{splat<Real>(MISSING), splat<Real>(MISSING)};
  auto advanced = [&](int axis, V by) INLINE {
    const V moved = offset[axis] + by * Real(side);
    wanted = wanted & (magnitude(moved) <= reach);
    return lesser(greater(moved, -reach), reach);
  };
  ROLLED for (int step = 0; step <= args.most_frames; ++step) {
    const Offset z = extend(tile.z + side * step, args.frames.depth, args.frames.border);
    if (z == OUTSIDE || !any(wanted)) break;
    auto place = [&](V dy, V dx) INLINE { return Positions<Real>(tile, z, y, x, dy, dx); };
    V mean[2] = {velocity[0], velocity[1]};
    if (args.velocity[0].pixels.data || args.velocity[1].pixels.data) {
      const auto ahead =
          place(step ? advanced(0, mean[0]) : V{}, step ? advanced(1, mean[1]) : V{});
      UNROLL for (int axis = 0; axis < 2; ++axis) {
        if (!args.velocity[axis].pixels.data) continue;
        const V there = Patch<2, Real>(args.velocity[axis], ahead).bilinear();
        velocity[axis] = is_finite(there) ? there : velocity[axis];
        mean[axis] = (mean[axis] + velocity[axis]) * Real(0.5);
      }
    }
    if (step == 0) continue;  // the pixel's own frame gives only the velocity
    offset[0] = advanced(0, mean[0]), offset[1] = advanced(1, mean[1]);
    const auto here = place(offset[0], offset[1]);
    const Patch<6, Real> patch(args.frames, here);
    if (!any(wanted & is_finite(patch.bilinear()))) continue;
    const V value = patch.polynomial();
    const Mask is_found = wanted & is_finite(value);
    end = {is_found ? value : end.value, is_found ? splat(Real(step)) : end.frames};
    wanted = wanted & !is_found;
  }
  return end;
}

template <class Real>
DEVICE void inpaint_paths(Tile& tile, const InpaintPaths& args) {
  using V = Lanes<Real>;
  trim<Real>(tile);
  const Plane<Real> values = tile.plane<Real>(args.values);
  if (fetch(tile, args.frames, {0, 0, 0, tile.height, tile.width}, values)) {
    const int rows = tile.rows, columns = tile.columns;
    stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
      const V own = values(y, x);
      if (y >= rows || x >= columns || !any(own != own)) return;
      PathEnd<Real> first = {}, last = {};
      ROLLED for (int side = -1; side <= 1; side += 2)
        first = last, last = follow<Real>(tile, afresh(args), y, x, side, own != own);
      const Real distance = args.distance;
      const V between =
          first.value + (last.value - first.value) * (first.frames / (first.frames + last.frames));
      V value = splat<Real>(MISSING);
      if (!args.needs_both_ends) value = first.frames <= distance ? first.value : last.value;
      value = is_finite(between) ? between : value;
      const auto is_near = (first.frames <= distance) | (last.frames <= distance);
      values.set(y, x, (own != own) & is_near ? value : own);
    });
  }
  emit(tile, values, args.target);
}

KERNEL(inpaint_paths, InpaintPaths, float)
KERNEL(inpaint_paths, InpaintPaths, double)
