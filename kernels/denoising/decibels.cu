// Converts decibels to linear values, and back.
#include "../runtime/gather.cuh"

struct Decibels {
  Grid grid;
  Source stored;
  Source linear;  // to be converted back; if it is absent, `stored` is converted
  Target target;
  double gain, bias;       // the logarithm of a linear value is stored * gain + bias
  double lowest, highest;  // the stored values that are converted
  Slot values, filtered;
};

template <class Real>
DEVICE void decibels(Tile& tile, const Decibels& args) {
  const Plane<Real> values = tile.plane<Real>(args.values);
  const Real gain = args.gain, bias = args.bias, lowest = args.lowest, highest = args.highest;
  const Window all{0, 0, 0, tile.rows, tile.columns};
  fetch(tile, args.stored, all, values);
  if (args.linear.pixels.data) {
    const Plane<Real> linear = tile.plane<Real>(args.filtered);
    fetch(tile, args.linear, all, linear);
    stage_pixels(tile.rows, tile.columns, [=](int y, int x) INLINE {
      if (const Real value = *linear.at(y, x); value > 0)
        *values.at(y, x) = (log(value) - bias) / gain;
    });
  } else {
    stage_pixels(tile.rows, tile.columns, [=](int y, int x) INLINE {
      Real& value = *values.at(y, x);
      value = value >= lowest && value <= highest ? exp(value * gain + bias) : Real(MISSING);
    });
  }
  emit(tile, values, args.target);
}

KERNEL(decibels, Decibels, float)
KERNEL(decibels, Decibels, double)
