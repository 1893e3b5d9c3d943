// Copies an image, and makes it missing wherever another image is.
#include "../runtime/region.cuh"

struct Copy {
  Grid grid;
  Source source;
  Source missing_in;  // may be absent
  Target target;
  Slot values, other;
};

template <class Real>
DEVICE void copy(Tile& tile, const Copy& args) {
  const Plane<Real> values = tile.plane<Real>(args.values), other = tile.plane<Real>(args.other);
  fetch(tile, args.source, own_window(tile), values);
  if (args.missing_in.pixels.data && fetch(tile, args.missing_in, own_window(tile), other)) {
    stage_own<Real>(tile, [&](int y, int x) INLINE {
      values.set(y, x, other(y, x) == other(y, x) ? values(y, x) : other(y, x));
    });
  }
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<Copy> = true;

KERNEL(copy, Copy, float)
KERNEL(copy, Copy, double)
