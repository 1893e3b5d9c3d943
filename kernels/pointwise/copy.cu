// Copies an image, and makes it missing wherever one of up to three other images is.
#include "../runtime/own_window.cuh"

struct Copy {
  Grid grid;
  Source sources[4];  // the image, then the others
  int count;
  Target target;
  Slot values, other;
};

template <class Real>
DEVICE void copy(Tile& tile, const Copy& args) {
  const Plane<Real> values = tile.plane<Real>(args.values), other = tile.plane<Real>(args.other);
  for_each_known<4>(args.count, [&](int k) INLINE {
    if (!fetch(tile, args.sources[k], own_window(tile), k ? other : values) || k == 0) return;
    stage_own<Real>(tile, [&](int y, int x) INLINE {
      values.set(y, x, other(y, x) == other(y, x) ? values(y, x) : other(y, x));
    });
  });
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<Copy> = true;

KERNEL(copy, Copy, float)
KERNEL(copy, Copy, double)
