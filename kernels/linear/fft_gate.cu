// Takes the core out of a filtered block, and sets what can only be rounding noise to 0.
#include "fft_bins.cuh"

struct FftGate {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  bool starts_at_left;
  double low, high;  // values between these two become 0
  double scale;      // then multiplies them
  Source addend;     // if present, it is added last; it may be the target
  Slot values, earlier;
};

template <class Real>
DEVICE void fft_gate(Tile& tile, const FftGate& args) {
  using V = Lanes<Real>;
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  const Plane<Real> earlier = tile.plane<Real>(args.earlier);
  const bool adds = args.addend.pixels.data;
  if (adds) fetch(tile, args.addend, own_window(tile), earlier);
  fetch(tile, args.source, own_window(tile, args), values);
  const Real low = args.low, high = args.high, scale = args.scale;
  if (low < high || scale != 1 || adds) {
    stage_own<Real>(tile, [=](int y, int x) INLINE {
      V value = values(y, x);
      value = (value > low) & (value < high) ? V{} : value * scale;
      values.set(y, x, saturated<Real>(adds ? value + earlier(y, x) : value));
    });
  }
  emit(tile, values, args.target);
}

KERNEL(fft_gate, FftGate, float)
KERNEL(fft_gate, FftGate, double)
