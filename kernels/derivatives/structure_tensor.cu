// Computes the 2-D structure tensor in one launch: the gradient, its products, and their average.
//
// The window is a normalised convolution. A missing product is stored as 0, and a tile with missing
// pixels divides by the support, which is the window's weight on the valid ones.
#include "directions.cuh"
#include "short_bank.cuh"

struct StructureTensor {
  Grid grid;
  Source source;
  Target targets[3];
  BankMask masks[3];     // the gradient's y and x, then the window
  int reach[3];          // of the gradient along z, y and x, with any padding
  ShortBank short_bank;  // which short bank the gradient is, if any
  PlaneFit fit;          // of the gradient
  Index bands;           // along z
  bool pools;            // there are several
  bool as_orientation;
  BankScratch scratch;
  Slot pixels, gradient[2], products[3], valid, support;
  Weights weights;
};

// A CPU multiplies a short gradient while that is in registers. It may then overwrite the pixels,
// because it takes them in order. Returns false if it has done nothing.
template <class Real>
DEVICE bool take_products_at_once(Tile& tile, const StructureTensor& args, Plane<Real> centres) {
  if (LANES<Real> == 1 || args.pools || args.short_bank == ShortBank::None) return false;
  const Plane<Real> yy = tile.plane<Real>(args.products[0]),
                    yx = tile.plane<Real>(args.products[1]),
                    xx = tile.plane<Real>(args.products[2]);
  auto multiply = [=](int y, int x, const Lanes<Real>* g) INLINE {
    yy.set(y, x, g[0] * g[0]), yx.set(y, x, g[0] * g[1]), xx.set(y, x, g[1] * g[1]);
  };
  if (args.short_bank == ShortBank::Gradient3)
    stage_short_bank<1, 2, 1>(tile, centres, args.weights, args.masks, multiply);
  else
    stage_short_bank<1, 2, 2>(tile, centres, args.weights, args.masks, multiply);
  return true;
}

// Computes one band's gradient, starting at the corner of the first pixel's window. Returns whether
// any pixel is missing, and says if it went on to the products.
template <class Real>
DEVICE bool take_gradient(Tile& tile, const StructureTensor& args, int band, bool& has_products) {
  const int top = -(args.masks[2].y.count / 2), left = -(args.masks[2].x.count / 2);
  const Plane<Real> pixels = tile.plane<Real>(args.pixels);
  const int reach_y = args.reach[1], reach_x = args.reach[2];
  const Window window{band, top - reach_y, left - reach_x, tile.height + 2 * reach_y,
                      tile.width + 2 * reach_x};
  const bool has_missing = fetch(tile, args.source, window, pixels);

  const Slab<Real> centres{pixels.from(reach_y, reach_x), 0};
  has_products = !has_missing && take_products_at_once(tile, args, centres[0]);
  if (has_products) return false;
  auto gradient = [&](int i) INLINE { return tile.plane<Real>(args.gradient[i]); };
  if (args.short_bank == ShortBank::Gradient3)
    apply_short_bank<1, 1>(tile, centres[0], gradient, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Gradient5)
    apply_short_bank<1, 2>(tile, centres[0], gradient, args.weights, args.masks);
  else
    for_each_known<2>(2, [&](int i) INLINE {
      apply_mask(tile, centres, args.scratch, gradient(i), args.weights, args.masks[i]);
    });
  if (!has_missing) return false;
  ROLLED for (int i = 0; i < 2; ++i) {
    const Refit<2, Real> fit{tile, args.fit, args.weights, args.masks[i]};
    if (i == 0) fit.locate(args.source, top, left);
    refit(fit, centres, args.scratch, gradient(i));
  }
  return true;
}

// The planes of the gradient and its products. They cover a tile and all that its windows reach.
template <class Real>
struct Products {
  using V = Lanes<Real>;
  Plane<Real> along_y, along_x, yy, yx, xx, valid;
  int height, width;

  DEVICE Products(const Tile& tile, const StructureTensor& args, int height, int width)
      : along_y(tile.plane<Real>(args.gradient[0])),
        along_x(tile.plane<Real>(args.gradient[1])),
        yy(tile.plane<Real>(args.products[0])),
        yx(tile.plane<Real>(args.products[1])),
        xx(tile.plane<Real>(args.products[2])),
        valid(tile.plane<Real>(args.valid)),
        height(height + args.masks[2].y.count - 1),
        width(width + args.masks[2].x.count - 1) {}

  DEVICE static V or_zero(V value) { return value == value ? value : V{}; }
  DEVICE static V is_valid(V value) { return value == value ? splat<Real>(1) : V{}; }

  DEVICE void mark_valid() const {
    stage<Real>(height, width,
                [*this](int y, int x) INLINE { valid.set(y, x, is_valid(along_y(y, x))); });
  }

  DEVICE void multiply() const {
    stage<Real>(height, width, [*this](int y, int x) INLINE {
      const V gy = or_zero(along_y(y, x)), gx = or_zero(along_x(y, x));
      yy.set(y, x, gy * gy), yx.set(y, x, gy * gx), xx.set(y, x, gx * gx);
    });
  }

  // Adds one band to the sums, and after the last band divides by the number of valid ones. Until
  // then, `valid` holds that number.
  DEVICE void pool(bool is_first, bool is_last) const {
    stage<Real>(height, width, [=, *this](int y, int x) INLINE {
      auto so_far = [=](Plane<Real> sum) INLINE { return is_first ? V{} : sum(y, x); };
      const V one = splat<Real>(1), count = so_far(valid) + is_valid(along_y(y, x));
      const V gy = or_zero(along_y(y, x)), gx = or_zero(along_x(y, x));
      const V scale = is_last ? 1 / greater(count, one) : one;
      valid.set(y, x, is_last ? lesser(count, one) : count);
      yy.set(y, x, (so_far(yy) + gy * gy) * scale);
      yx.set(y, x, (so_far(yx) + gy * gx) * scale);
      xx.set(y, x, (so_far(xx) + gx * gx) * scale);
    });
  }
};

template <class Real>
DEVICE Plane<Real> result_of(Tile& tile, const StructureTensor& args, int index) {
  return canvas<Real>(tile, args.targets[index], args.products[index]);
}

constexpr int SUPPORT = -1;

// Applies the window to one product. With the index SUPPORT it applies it to `valid` instead, and
// gives NaN where the centre is missing.
template <class Real>
DEVICE void apply_window(Tile& tile, const StructureTensor& args, int index, bool has_missing) {
  const BankMask& window = args.masks[2];
  const bool is_support = index == SUPPORT;
  const Plane<Real> support = tile.plane<Real>(args.support);
  const Plane<Real> terms = tile.plane<Real>(is_support ? args.valid : args.products[index])
                                .from(window.y.count / 2, window.x.count / 2);
  const Plane<Real> sums = is_support ? support : result_of<Real>(tile, args, index);
  apply_mask(tile, Slab<Real>{terms, 0}, args.scratch, sums, args.weights, window);
  if (!has_missing) return;
  stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
    if (is_support)
      support.set(y, x, terms(y, x) > 0 ? support(y, x) : splat<Real>(MISSING));
    else
      sums.set(y, x, sums(y, x) / support(y, x));
  });
}

template <class Real>
DEVICE void structure_tensor(Tile& tile, const StructureTensor& args) {
  const int height = tile.height, width = tile.width;
  auto products = [&]() INLINE { return Products<Real>(tile, afresh(args), height, width); };

  // The window needs the gradient around the tile too. A short bank has no runs along x.
  const int step = args.short_bank == ShortBank::None ? RUN_WIDTH<Real> : RUN_WIDTH<Real> / 2;
  tile.height = round_up(height + args.masks[2].y.count - 1, RUN_HEIGHT);
  tile.width = round_up(width + args.masks[2].x.count - 1, step);
  bool has_missing = false, has_products = false;
  const int bands = args.pools ? int(args.bands) : 1;
  ROLLED for (int band = 0; band < bands; ++band) {
    has_missing |= take_gradient<Real>(tile, afresh(args), band, has_products);
    if (args.pools) products().pool(band == 0, band == bands - 1);
  }
  tile.height = height, tile.width = width;

  // The support comes first: a single band's products then take the place of `valid`.
  if (has_missing && !args.pools) products().mark_valid();
  for_each_known<4>(4, [&](int turn) INLINE {
    const int i = SUPPORT + turn;
    if (i == 0 && !args.pools && !has_products) products().multiply();
    if (i != SUPPORT || has_missing) apply_window<Real>(tile, afresh(args), i, has_missing);
  });
  auto result = [&](int i) INLINE { return result_of<Real>(tile, args, i); };
  if (args.as_orientation) describe_orientation<Real>(tile, result, result);
  UNROLL_IF_KNOWN for (int i = 0; i < 3; ++i)
    emit(tile, result(i), args.targets[i]);
}

template <>
constexpr bool CHAINS<StructureTensor> = true;

KERNEL(structure_tensor, StructureTensor, float)
KERNEL(structure_tensor, StructureTensor, double)
