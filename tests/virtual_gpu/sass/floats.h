// Floating-point arithmetic. It is exact to the bit, except that MUFU is more accurate than a
// GPU's.
#pragma once
#include <algorithm>
#include <cfenv>
#include <cmath>
#include <numbers>

#include "warp.h"

using Half = _Float16;

constexpr u32 EXPONENT = 0x7f800000;
constexpr u32 CANONICAL_NAN = 0x7fffffff;

// Makes the host round as an instruction does, for as long as it lives.
class RoundingScope {
 public:
  explicit RoundingScope(const Instruction& i) : is_directed_(i.rounding != Rounding::Rn) {
    constexpr int MODES[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
    if (is_directed_) std::fesetround(MODES[int(i.rounding)]);
  }
  ~RoundingScope() {
    if (is_directed_) std::fesetround(FE_TONEAREST);
  }

 private:
  bool is_directed_;
};

// The bits that a denormal loses in an instruction.
inline u32 flushed_bits(const Instruction& i) { return i.has(Ftz) ? ~SIGN : 0; }
inline u32 flush(u32 bits, u32 lost) { return bits & ~(-u32((bits & EXPONENT) == 0) & lost); }

// An operand of a float type. `keep` and `flip` act on the word that has its sign.
struct Real {
  const Row* row;
  u32 keep, flip;

  Real(const Warp& w, Operand from)
      : row(w.row(from)),
        keep(from.is(Trait::Absolute) ? ~SIGN : ~0u),
        flip(from.is(Trait::Negated) ? SIGN : 0) {}
  u32 signed_word(u32 word) const { return (word & keep) ^ flip; }
};

struct Single : Real {
  u32 lost;

  Single(const Warp& w, Operand from, u32 lost) : Real(w, from), lost(lost) {}
  u32 bits(int lane) const { return flush(signed_word((*row)[lane]), lost); }
  float operator[](int lane) const { return bit_cast<float>(bits(lane)); }
};

struct Double : Real {
  using Real::Real;
  double operator[](int lane) const {
    return bit_cast<double>(u64(signed_word(row[1][lane])) << 32 | row[0][lane]);
  }
};

// Two halves in a word. The operand may name one of them to stand for both.
struct HalfPair : Real {
  Operand from;

  HalfPair(const Warp& w, Operand from) : Real(w, from), from(from) {}
  double operator()(int lane, int half) const {
    const u32 word = (*row)[lane] >> (from.is(Trait::Splat) ? from.shift : from.shift + 16 * half);
    return bit_cast<Half>(uint16_t(signed_word(word << 16) >> 16));
  }
};

inline u32 half_bits(double value) {
  return value == value ? bit_cast<uint16_t>(Half(value)) : 0x7fff;
}

template <class T>
T saturated(T value) {
  return value > 0 ? std::min(value, T(1)) : 0;
}

template <class Function>
[[gnu::always_inline]] inline void put_single(Warp& w, const Instruction& i, u32 lost,
                                              Function function) {
  auto values = each_lane(function);
  if (i.has(Sat)) values = each_lane([&](int l) { return saturated(values[l]); });
  w.put(i[0], [&](int l) {
    return values[l] == values[l] ? flush(bit_cast<u32>(values[l]), lost) : CANONICAL_NAN;
  });
}

inline void fadd(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const u32 lost = flushed_bits(i);
  const Single a(w, i[1], lost), b(w, i[2], lost);
  put_single(w, i, lost, [&](int l) { return a[l] + b[l]; });
}

inline void fmul(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const u32 lost = flushed_bits(i);
  const Single a(w, i[1], lost), b(w, i[2], lost);
  const double scale = i.has(M2)   ? 2
                       : i.has(M4) ? 4
                       : i.has(M8) ? 8
                       : i.has(D2) ? 0.5
                       : i.has(D4) ? 0.25
                       : i.has(D8) ? 0.125
                                   : 1;
  if (scale == 1) return put_single(w, i, lost, [&](int l) { return a[l] * b[l]; });
  put_single(w, i, lost, [&](int l) { return float(scale * a[l] * b[l]); });
}

inline void ffma(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const u32 lost = flushed_bits(i);
  const Single a(w, i[1], lost), b(w, i[2], lost), c(w, i[3], lost);
  put_single(w, i, lost, [&](int l) { return std::fma(a[l], b[l], c[l]); });
}

inline void fsel(Warp& w, const Instruction& i) {
  const Single a(w, i[1], flushed_bits(i)), b(w, i[2], flushed_bits(i));
  const Mask first = w.predicate(i[3]);
  w.put(i[0], [&](int l) { return b.bits(l) ^ ((a.bits(l) ^ b.bits(l)) & -u32(holds(first, l))); });
}

// An integer with the order of a float that is no NaN, in which -0 is less than +0.
inline int ordinal(u32 bits) { return bits ^ (-(bits >> 31) & ~SIGN); }

inline void fmnmx(Warp& w, const Instruction& i) {
  const Single a(w, i[1], flushed_bits(i)), b(w, i[2], flushed_bits(i));
  const Mask least = w.predicate(i[3]);
  const u32 spreads_nan = -u32(i.has(Nan));
  w.put(i[0], [&](int l) {
    const u32 x = a.bits(l), y = b.bits(l), no_x = -u32(a[l] != a[l]), no_y = -u32(b[l] != b[l]);
    const u32 x_wins = -u32(ordinal(x) < ordinal(y)) ^ -u32(!holds(least, l));
    const u32 takes_x = (x_wins | no_y) & ~no_x;
    const u32 is_nan = (no_x & no_y) | ((no_x | no_y) & spreads_nan);
    return is_nan ? CANONICAL_NAN : (x & takes_x) | (y & ~takes_x);
  });
}

template <class Operands>
Mask compare_reals(const Instruction& i, const Operands& a, const Operands& b) {
  const Mask less = lanes_where([&](int l) { return a[l] < b[l]; });
  const Mask equal = lanes_where([&](int l) { return a[l] == b[l]; });
  const Mask greater = lanes_where([&](int l) { return a[l] > b[l]; });
  return compared(i.comparison, less, equal, ~(less | equal | greater));
}

inline void fsetp(Warp& w, const Instruction& i) {
  const Single a(w, i[2], flushed_bits(i)), b(w, i[3], flushed_bits(i));
  const Mask result = compare_reals(i, a, b);
  set_predicates(w, i, result, ~result);
}

inline void fset(Warp& w, const Instruction& i) {
  const Single a(w, i[1], flushed_bits(i)), b(w, i[2], flushed_bits(i));
  const Mask result = combined(i, compare_reals(i, a, b), w.predicate(i[3]));
  w.put(i[0], [&](int l) { return holds(result, l) ? 1.0f : 0.0f; });
}

// Whether a division needs its slow path, which is right for all values. The hardware's rule is not
// published. This one leaves the fast path wherever a step of it might overflow or underflow.
inline void fchk(Warp& w, const Instruction& i) {
  const Single a(w, i[1], 0), b(w, i[2], 0);
  const auto exponent = [](u32 bits) { return int(bits >> 23 & 255) - 127; };
  w.set(i[0], lanes_where([&](int l) {
          const int x = exponent(a.bits(l)), y = exponent(b.bits(l));
          return (std::abs(x) > 100) | (std::abs(y) > 100) | (std::abs(x - y) > 100);
        }));
}

inline void mufu(Warp& w, const Instruction& i) {
  const u32 lost = i.has(Tanh) ? 0 : ~SIGN;
  const Single a(w, i[1], lost);
  const auto apply = [&](auto function) {
    put_single(w, i, lost, [&](int l) { return float(function(a[l])); });
  };
  // These take the high word of a double, and give the high word of the result.
  const auto apply_to_high_word = [&](auto function) {
    const auto flush_high = [](u32 word) { return word & 0x7ff00000 ? word : word & SIGN; };
    w.put(i[0], [&](int l) {
      const double x = bit_cast<double>(u64(flush_high(a.signed_word((*a.row)[l]))) << 32);
      return flush_high(bit_cast<u64>(function(x)) >> 32);
    });
  };
  constexpr double TURN = 2 * std::numbers::pi;
  if (i.has(Rcp)) return apply([](float x) { return 1 / x; });
  if (i.has(Rsq)) return apply([](double x) { return 1 / std::sqrt(x); });
  if (i.has(Sqrt)) return apply([](float x) { return std::sqrt(x); });
  if (i.has(Ex2)) return apply([](float x) { return std::exp2(x); });
  if (i.has(Lg2)) return apply([](float x) { return std::log2(x); });
  if (i.has(Sin)) return apply([](double x) { return std::sin(TURN * x); });
  if (i.has(Cos)) return apply([](double x) { return std::cos(TURN * x); });
  if (i.has(Tanh)) return apply([](float x) { return std::tanh(x); });
  if (i.has(Rcp64h)) return apply_to_high_word([](double x) { return 1 / x; });
  apply_to_high_word([](double x) { return 1 / std::sqrt(x); });
}

inline void dadd(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const Double a(w, i[1]), b(w, i[2]);
  w.put(i[0], [&](int l) { return a[l] + b[l]; });
}

inline void dmul(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const Double a(w, i[1]), b(w, i[2]);
  w.put(i[0], [&](int l) { return a[l] * b[l]; });
}

inline void dfma(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const Double a(w, i[1]), b(w, i[2]), c(w, i[3]);
  w.put(i[0], [&](int l) { return std::fma(a[l], b[l], c[l]); });
}

inline void dsetp(Warp& w, const Instruction& i) {
  const Double first(w, i[2]), second(w, i[3]);
  const auto a = each_lane([&](int l) { return first[l]; });
  const auto b = each_lane([&](int l) { return second[l]; });
  if (!i.has(Min) && !i.has(Max)) {
    const Mask result = compare_reals(i, a, b);
    return set_predicates(w, i, result, ~result);
  }
  // For fmin and fmax: whether the result is `a`, and whether both are NaN.
  const Mask no_a = lanes_where([&](int l) { return a[l] != a[l]; });
  const Mask no_b = lanes_where([&](int l) { return b[l] != b[l]; });
  const Mask less =
      lanes_where([&](int l) { return a[l] == b[l] ? std::signbit(a[l]) : a[l] < b[l]; });
  set_predicates(w, i, ((i.has(Min) ? less : ~less) | no_b) & ~no_a, no_a & no_b);
}

// HADD2, HMUL2 and HFMA2. With the type F32, the result is that of the low halves as a float.
inline void half_arithmetic(Warp& w, const Instruction& i) {
  const HalfPair a(w, i[1]), b(w, i[2]), c(w, i[3]);
  const auto result = [&](int l, int half) {
    const double x = a(l, half), y = b(l, half);
    const double value = i.op == Op::Hadd2 ? x + y : i.op == Op::Hmul2 ? x * y : x * y + c(l, half);
    return i.has(Sat) ? saturated(value) : value;
  };
  if (i.type == Type::F32) return put_single(w, i, 0, [&](int l) { return float(result(l, 0)); });
  w.put(i[0], [&](int l) { return half_bits(result(l, 1)) << 16 | half_bits(result(l, 0)); });
}

inline void hsetp2(Warp& w, const Instruction& i) {
  const HalfPair a(w, i[2]), b(w, i[3]);
  const auto compare = [&](int half) {
    return compare_reals(i, each_lane([&](int l) { return a(l, half); }),
                         each_lane([&](int l) { return b(l, half); }));
  };
  set_predicates(w, i, compare(0), compare(1));
}
