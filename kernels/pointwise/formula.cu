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

// The exponent and white are numbers. A CPU raises a whole run at once.
template <class Real>
DEVICE void emit_powers(Tile& tile, const PixelFormula& args) {
  using V = Lanes<Real>;
  const PowerLaw<Real> law{Real(args.numbers[1]), Real(args.numbers[2]), Real(args.largest)};
  const Plane<Real> pixels = tile.plane<Real>(args.planes[0]);
  if constexpr (LANES<Real> == 1) {
    emit_each<Real>(tile, args.target, args.planes[0], [=](int y, int x) INLINE {
      V values[] = {pixels(y, x)};
      return law.apply(values), values[0];
    });
  } else {
    const Plane<Real> result = canvas<Real>(tile, args.target, args.planes[0]);
    stage_runs<Axis::X, Real>(tile, tile.rows, tile.width, [=](int y, int x) INLINE {
      V values[RUN_VECTORS];
      UNROLL for (int i = 0; i < RUN_VECTORS; ++i)
        values[i] = pixels(y, x + i * LANES<Real>);
      law.apply(values);
      UNROLL for (int i = 0; i < RUN_VECTORS; ++i)
        result.set(y, x + i * LANES<Real>, values[i]);
    });
    emit(tile, result, args.target);
  }
}

template <class Real>
DEVICE void pixel_formula(Tile& tile, const PixelFormula& args) {
  using V = Lanes<Real>;
  for_each_known<OPERANDS>(OPERANDS, [&](int i) INLINE {
    if (args.images[i].pixels.data)
      fetch(tile, args.images[i], {0, 0, 0, SPECIALISED ? tile.height : tile.rows, tile.width},
            tile.plane<Real>(args.planes[i]));
  });
  const Real last = args.last_numbers.data ? *record_of<const double>(tile, args.last_numbers)
                                           : double(args.numbers[OPERANDS - 1]);
  auto each = [&](auto formula) INLINE {
    emit_each<Real>(tile, args.target, args.planes[0], [&](int y, int x) INLINE {
      auto operand = [&](int i) INLINE {
        return args.images[i].pixels.data
                   ? tile.plane<Real>(args.planes[i])(y, x)
                   : splat<Real>(i == OPERANDS - 1 ? last : Real(args.numbers[i]));
      };
      return formula(operand(0), operand(1), operand(2), operand(3));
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
    case PixelRule::Power: emit_powers<Real>(tile, args);
  }
}

template <>
constexpr bool CHAINS<PixelFormula> = true;

KERNEL(pixel_formula, PixelFormula, float)
KERNEL(pixel_formula, PixelFormula, double)
