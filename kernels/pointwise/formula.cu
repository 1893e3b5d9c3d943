// Evaluates a formula of up to four operands, each an image or a number.
// gpufilt/operators/pointwise/formulas.py defines the formulas.
#include "../runtime/math.cuh"

enum class PixelRule { Difference, Excess, Despiked, Binarised, Flattened, Power };

constexpr int OPERANDS = 4;

struct PixelFormula {
  Grid grid;
  PixelRule rule;
  Source images[4];   // the first is always there
  double numbers[4];  // the operands for which there is no image
  double largest;     // of the working type, since an infinite result would read as missing
  Slot planes[4];
  Target target;
};

template <class Real>
DEVICE void pixel_formula(Tile& tile, const PixelFormula& args) {
  using V = Lanes<Real>;
  ROLLED for (int i = 0; i < OPERANDS; ++i) {
    if (args.images[i].pixels.data)
      fetch(tile, args.images[i], {0, 0, 0, tile.rows, tile.width},
            tile.plane<Real>(args.planes[i]));
  }
  const Plane<Real> result = canvas<Real>(tile, args.target, args.planes[0]);
  auto each = [&](auto formula) INLINE {
    stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
      auto operand = [&](int i) INLINE {
        return args.images[i].pixels.data ? tile.plane<Real>(args.planes[i])(y, x)
                                          : splat<Real>(args.numbers[i]);
      };
      result.set(y, x, formula(operand(0), operand(1), operand(2), operand(3)));
    });
  };
  const V zero = {}, one = splat<Real>(1), missing = splat<Real>(MISSING);
  const V largest = splat<Real>(args.largest);

  switch (args.rule) {
    case PixelRule::Difference: each([](V a, V b, V, V) INLINE { return a - b; }); break;
    case PixelRule::Excess:
      each([=](V a, V b, V, V) INLINE { return a > b ? a - b : missing; });
      break;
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
    case PixelRule::Power:
      each([=](V pixel, V exponent, V white, V) INLINE {
        const V raised = lesser(largest, white * power(magnitude(pixel) / white, exponent));
        return pixel < zero ? -raised : raised;
      });
  }
  emit(tile, result, args.target);
}

KERNEL(pixel_formula, PixelFormula, float)
KERNEL(pixel_formula, PixelFormula, double)
