// Copies an image, and makes it missing wherever one of up to three other images is.
#include "../runtime/tile.cuh"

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
  ROLLED for (int k = 0; k < args.count; ++k) {
    const Window window{0, 0, 0, tile.rows, tile.columns};
    if (!fetch(tile, args.sources[k], window, k ? other : values) || k == 0) continue;
    stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
      values.set(y, x, other(y, x) == other(y, x) ? values(y, x) : other(y, x));
    });
  }
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<Copy> = true;

KERNEL(copy, Copy, float)
KERNEL(copy, Copy, double)
