// Evaluates a formula of up to four operands, each an image or a number.
// gpufilt/operators/pointwise/formulas.py defines the formulas.
#include "../runtime/order.cuh"
#include "power_law.cuh"
#include "records.cuh"
#include "rounding.cuh"

enum class PixelRule {
  Difference,
  Despiked,
  Binarised,
  Flattened,
  Squared,
  Despeckled,
  Chosen,
  Power
};

constexpr int OPERANDS = 4;

struct PixelFormula {
  Grid grid;
  PixelRule rule;
  Source images[4];    // the first is always there
  double numbers[4];   // the operands for which there is no image
  Array last_numbers;  // if present, the last operand is a double for each plane
  bool in_integers;    // both images and the target have one unsigned type
  Slot planes[4];
  Target target;
};

// The operands are in the order of the formula's parameters.
template <class Real, class V>
DEVICE V apply_formula(PixelRule rule, V pixel, V second, V third, V fourth) {
  const V zero = {}, missing = splat<Real>(MISSING);
  switch (rule) {
    case PixelRule::Despiked: return magnitude(pixel - second) > third ? second : pixel;
    case PixelRule::Binarised: {
      const V margin = (pixel - second) + third + fourth * magnitude(second);
      return margin >= zero ? splat<Real>(1) : margin < zero ? zero : missing;
    }
    case PixelRule::Flattened: {
      const V flat = second, dark = third, level = fourth;
      return flat > dark ? saturated<Real>((pixel - dark) * (level / (flat - dark))) : missing;
    }
    case PixelRule::Squared: return saturated<Real>(pixel * pixel);
    case PixelRule::Despeckled: {
      const V mean = second, variance = third - mean * mean, speckle = fourth * mean * mean;
      return variance > speckle ? pixel + (mean - pixel) * (speckle / variance) : mean;
    }
    case PixelRule::Chosen: return rounded<Real>(second) == third ? pixel : fourth;
    default: return pixel - second;  // Difference
  }
}

// Difference and Despiked in the images' own integers. Returns false if a pixel is missing.
template <class T>
DEVICE bool compare_integers(Tile& tile, const PixelFormula& args, Window own) {
  const Plane<T> first = tile.plane<T>(args.planes[0]), second = tile.plane<T>(args.planes[1]);
  if (fetch(tile, args.images[0], own, first, {0}) || fetch(tile, args.images[1], own, second, {0}))
    return false;
  const Plane<T> result = canvas<T>(tile, args.target, args.planes[0]);
  const Lanes<T> threshold = splat(T(min_of<float>(args.numbers[2], top_value<T>())));
  const bool subtracts = args.rule == PixelRule::Difference;
  stage<T>(own.height, own.width, [=](int y, int x) INLINE {
    const Lanes<T> a = first(y, x), b = second(y, x), upper = maximum(a, b);
    result.set(y, x, subtracts ? upper - b : upper - minimum(a, b) > threshold ? b : a);
  });
  return emit(tile, result, args.target), true;
}

template <class Real>
DEVICE void pixel_formula(Tile& tile, const PixelFormula& args) {
  const Window own{0, 0, 0, SPECIALISED ? tile.height : tile.rows, tile.width};
  auto as_integers = [&](auto zero)
                         INLINE { return compare_integers<decltype(zero)>(tile, args, own); };
  if (args.in_integers && in_short_integers<Real>(args.target.type, as_integers)) return;

  OwnPixels<Real> images[OPERANDS];
  Real numbers[OPERANDS];
  bool is_image[OPERANDS];
  UNROLL for (int i = 0; i < OPERANDS; ++i) {
    images[i] = {tile.plane<Real>(args.planes[i])};
    numbers[i] = args.numbers[i], is_image[i] = args.images[i].pixels.data;
  }
  if (args.last_numbers.data)
    numbers[OPERANDS - 1] = *record_of<const double>(tile, args.last_numbers);
  for_each_known<OPERANDS>(OPERANDS, [&](int i) INLINE {
    if (!args.images[i].pixels.data) return;
    const OwnPixels<Real> image = read_own<Real>(tile, args.images[i], own, args.planes[i]);
    if constexpr (LANES<Real> > 1) images[i] = image;  // a GPU's lies in its slot
  });

  if (args.rule == PixelRule::Power) {  // the exponent and white are numbers
    const PowerLaw<Real> law{numbers[1], numbers[2], LARGEST<Real>};
    return emit_runs(tile, args.target, args.planes[0], images[0],
                     [=](auto& values) INLINE { law.apply(values); });
  }
  auto each = [&](PixelRule rule) INLINE {
    emit_each<Real>(tile, args.target, args.planes[0], [=](int y, int x) INLINE {
      auto operand = [&](int i)
                         INLINE { return is_image[i] ? images[i](y, x) : splat(numbers[i]); };
      return apply_formula<Real>(rule, images[0](y, x), operand(1), operand(2), operand(3));
    });
  };
  // A CPU gets a loop for each rule. For a GPU's general instance that would be slow to compile.
  if constexpr (LANES<Real> == 1) {
    each(args.rule);
  } else {
    UNROLL for (int rule = 0; rule < int(PixelRule::Power); ++rule)
      if (args.rule == PixelRule(rule)) each(PixelRule(rule));
  }
}

template <>
constexpr bool CHAINS<PixelFormula> = true;

KERNEL(pixel_formula, PixelFormula, float)
KERNEL(pixel_formula, PixelFormula, double)
