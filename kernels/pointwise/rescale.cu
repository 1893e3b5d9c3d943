// Maps values linearly, and clips them at both ends.
#include "../runtime/math.cuh"
#include "records.cuh"

struct Rescale {
  Grid grid;
  Source source;
  Target target;
  Array spans;  // two ends, and the share that a pixel at the first gets, since they may be equal
  double first, last;  // what shares of 0 and 1 become
  Slot values;
};

template <class Real>
DEVICE void rescale(Tile& tile, const Rescale& args) {
  using V = Lanes<Real>;
  const double* span = record_of<const double>(tile, args.spans);
  const Real start = span[0] / 2, width = span[1] / 2 - span[0] / 2;  // so that neither overflows
  const Real first = args.first, last = args.last;
  const V tie = splat<Real>(span[2]), none = {}, all = splat<Real>(1);
  const OwnPixels<Real> values = read_own<Real>(tile, args.source, own_window(tile), args.values);
  emit_each<Real>(tile, args.target, args.values, [=](int y, int x) INLINE {
    const V distance = values(y, x) / 2 - start;
    V share = distance == 0 ? tie : distance / width;
    share = lesser(all, greater(none, share));  // NaN passes
    return first * (1 - share) + last * share;
  });
}

template <>
constexpr bool CHAINS<Rescale> = true;

KERNEL(rescale, Rescale, float)
KERNEL(rescale, Rescale, double)
