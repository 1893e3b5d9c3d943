// A pixel's radix key is an unsigned integer that rises with its value.
// gpufilt/operators/pointwise/radix.py computes the same keys, and describes the bins.
#pragma once
#include "../runtime/order.cuh"
#include "records.cuh"

constexpr int BIN_BITS = 16;
constexpr int BINS = 1 << BIN_BITS;

struct KeyRule {
  int bits;       // of a key; up to BIN_BITS, the pixels are integers,
  int min_value;  // and their keys are measured from this value
};

template <class Real>
using Key = decltype(bits_of(Real()));

template <class Real>
constexpr int KEY_BITS = 8 * sizeof(Real);
template <class Real>
constexpr Key<Real> KEY_SIGN = Key<Real>(1) << (KEY_BITS<Real> - 1);
template <class Real>
constexpr Key<Real> NO_KEY = ~Key<Real>(0);

// Changes the bits of floating-point numbers so that they sort as the numbers do. It takes one
// Real, or Lanes of it.
template <class Real, class Keys = Key<Real>, class V>
DEVICE Keys key_of(V value) {
  const Keys bits = reinterpreted<Keys>(value + Real(0));  // the sum turns -0 into 0
  return bits ^ ((0 - (bits >> (KEY_BITS<Real> - 1))) | KEY_SIGN<Real>);
}

template <class Real>
DEVICE Real value_of_key(Key<Real> key) {
  return reinterpreted<Real>(key & KEY_SIGN<Real> ? key ^ KEY_SIGN<Real> : ~key);
}

// A stage that calls body(y, x, key >> shift) for each pixel of a region, with NO_KEY for a missing
// one. A CPU computes the keys of a run at once.
template <class Real, class Body>
DEVICE void stage_keys(OwnPixels<Real> pixels, Region region, KeyRule rule, int shift, Body body) {
  using Keys = Lanes<Key<Real>>;
  constexpr int WIDTH = LANES<Real> > 1 ? RUN_WIDTH<Real> : 1, AT_ONCE = LANES<Real> > 1 ? 8 : 1;
  // A sum with this power of 2 has an integer in its last bits.
  const Real offset = Real(sizeof(Real) == 4 ? 0x1p23 : 0x1p52) - rule.min_value;
  stage_pixels(region.rows, (region.columns + WIDTH - 1) / WIDTH, [=](int y, int run) INLINE {
    const int x = run * WIDTH, count = WIDTH > 1 ? min_of(region.columns - x, WIDTH) : 1;
    Key<Real> keys[WIDTH];
    UNROLL for (int i = 0; i < WIDTH; i += LANES<Real>) {
      const Lanes<Real> value = pixels(y, x + i);
      const Keys found = rule.bits <= BIN_BITS ? reinterpreted<Keys>(value + offset) & (BINS - 1)
                                               : key_of<Real, Keys>(value) >> shift;
      store(keys + i, value == value ? found : Keys{} + NO_KEY<Real>);
    }
    int i = 0;
    for (; i + AT_ONCE <= count; i += AT_ONCE) {
      UNROLL for (int j = 0; j < AT_ONCE; ++j)
        body(y, x + i + j, keys[i + j]);
    }
    for (; i < count; ++i) body(y, x + i, keys[i]);
  });
}

// Bins of unequal width. A key's first bits give its bin, and each level splits that bin by the
// next few. A bin's entry in a level is 32 times its first part, plus the number of those bits.
struct Splits {
  int count;
  Array levels[3];
};

template <class Real>
class SplitBins {
  static constexpr int MOST = KEY_BITS<Real> / BIN_BITS - 1;
  const unsigned* levels[MOST];

 public:
  DEVICE SplitBins(const Tile& tile, const Splits& splits) {
    UNROLL for (int i = 0; i < MOST; ++i)
      levels[i] = i < splits.count ? record_of<const unsigned>(tile, splits.levels[i]) : nullptr;
  }

  // There must be at least one level.
  DEVICE unsigned operator()(Key<Real> key) const {
    unsigned bin = key >> (KEY_BITS<Real> - BIN_BITS);
    key <<= BIN_BITS;
    UNROLL for (int i = 0; i < MOST; ++i) {
      if (i && !levels[i]) break;
      const unsigned split = levels[i][bin], next = key >> (KEY_BITS<Real> - BIN_BITS);
      bin = split / 32 + (next << split % 32 >> BIN_BITS), key <<= split % 32;
    }
    return bin;
  }
};
