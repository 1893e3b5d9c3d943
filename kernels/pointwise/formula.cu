// Evaluates a formula of up to four operands, each an image or a number.
// gpufilt/operators/pointwise/formulas.py defines the formulas.
#include "power_law.cuh"
#include "records.cuh"

enum class PixelRule { Difference, Despiked, Binarised, Flattened, Power };

constexpr int OPERANDS = 4;

struct PixelFormula {
  Grid grid;
  PixelRule rule;
  Source images[4];    // the first is always there
  double numbers[4];   // the operands for which there is no image
  Array last_numbers;  // if present, the last operand is a double for each plane
  double largest;      // of the working type, since an infinite result would read as missing
  Slot planes[4];
  Target target;
};

template <class Real>
DEVICE void pixel_formula(Tile& tile, const PixelFormula& args) {
  using V = Lanes<Real>;
  const Window own{0, 0, 0, SPECIALISED ? tile.height : tile.rows, tile.width};
  OwnPixels<Real> images[OPERANDS] = {};
  Real numbers[OPERANDS];
  bool is_image[OPERANDS];
  if constexpr (LANES<Real> == 1) {  // a GPU's general instance has a single copy of fetch
    for_each_known<OPERANDS>(OPERANDS, [&](int i) INLINE {
      if (args.images[i].pixels.data) read_own<Real>(tile, args.images[i], own, args.planes[i]);
    });
  }
  UNROLL for (int i = 0; i < OPERANDS; ++i) {
    is_image[i] = args.images[i].pixels.data, numbers[i] = args.numbers[i];
    images[i] = LANES<Real> > 1 && is_image[i]
                    ? read_own<Real>(tile, args.images[i], own, args.planes[i])
                    : OwnPixels<Real>{tile.plane<Real>(args.planes[i])};
  }
  if (args.last_numbers.data)
    numbers[OPERANDS - 1] = *record_of<const double>(tile, args.last_numbers);
  auto each = [&](auto formula) INLINE {
    emit_each<Real>(tile, args.target, args.planes[0], [=](int y, int x) INLINE {
      auto operand = [&](int i)
                         INLINE { return is_image[i] ? images[i](y, x) : splat(numbers[i]); };
      return formula(images[0](y, x), operand(1), operand(2), operand(3));
    });
  };
  const V zero = {}, one = splat<Real>(1), missing = splat<Real>(MISSING);
  const V largest = splat<Real>(args.largest);

  switch (args.rule) {
    case PixelRule::Difference: each([](V a, V b, V, V) INLINE { return a - b; }); break;
    case PixelRule::Despiked:
      each([](V pixel, V median, V threshold, V)
               INLINE { return magnitude(pixel - median) > threshold ? median : pixel; });
      break;
    case PixelRule::Binarised:
      each([=](V pixel, V level, V offset, V slack) INLINE {
        const V margin = (pixel - level) + offset + slack * magnitude(level);
        return margin >= zero ? one : margin < zero ? zero : missing;
      });
      break;
    case PixelRule::Flattened:
      each([=](V pixel, V flat, V dark, V level) INLINE {
        const V flattened = (pixel - dark) * (level / (flat - dark));
        return flat > dark ? lesser(largest, greater(-largest, flattened)) : missing;
      });
      break;
    case PixelRule::Power:  // the exponent and white are numbers
      const PowerLaw<Real> law{numbers[1], numbers[2], Real(args.largest)};
      emit_runs(tile, args.target, args.planes[0], images[0],
                [=](auto& values) INLINE { law.apply(values); });
  }
}

template <>
constexpr bool CHAINS<PixelFormula> = true;

KERNEL(pixel_formula, PixelFormula, float)
KERNEL(pixel_formula, PixelFormula, double)
