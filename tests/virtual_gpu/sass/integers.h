// Moves, integer arithmetic and logic. instruction_set.py gives the order of the operands.
#pragma once
#include <algorithm>

#include "warp.h"

inline void mov(Warp& w, const Instruction& i) {
  for (int word = 0; word < size_of(i.type) / 4; ++word) {
    const Row values = w.row(i[1])[word];
    w.put_row(i[0], values, word);
  }
}

inline void sel(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]), b = w.integer(i[2]);
  const Mask first = w.predicate(i[3]);
  w.put(i[0], [&](int l) { return b[l] ^ ((a[l] ^ b[l]) & -u32(holds(first, l))); });
}

// Writes a + b + c + carries to operand 0, and gives the lanes that carry once and twice.
inline std::array<Mask, 2> add_with_carries(Warp& w, const Instruction& i, Integer a, Integer b,
                                            Integer c, Mask first, Mask second) {
  Row sums, carries;
  for (int l = 0; l < LANES; ++l) {
    const u32 small = a.one + b.one + c.one + holds(first, l) + holds(second, l);
    const u32 two = a.inverted(l) + b.inverted(l), three = two + c.inverted(l);
    sums[l] = three + small;
    carries[l] = (two < a.inverted(l)) + (three < two) + (sums[l] < three);
  }
  w.put_row(i[0], sums);
  if (is_discarded(i[1])) return {};
  return {lanes_where([&](int l) { return carries[l] > 0; }),
          lanes_where([&](int l) { return carries[l] > 1; })};
}

inline void iadd3(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[3]), b = w.integer(i[4]), c = w.integer(i[5]);
  if (!i.has(X) && is_discarded(i[1]))
    return w.put(i[0], [&](int l) { return a[l] + b[l] + c[l]; });
  const auto [once, twice] = add_with_carries(w, i, a, b, c, w.predicate(i[6]), w.predicate(i[7]));
  w.set(i[1], once), w.set(i[2], twice);
}

// The end of IMAD and LEA, which add a term that they have worked out to an operand.
inline void add_term(Warp& w, const Instruction& i, Integer term, Integer other, Mask carry) {
  static constexpr Row ZEROS{};
  if (!carry && is_discarded(i[1])) return w.put(i[0], [&](int l) { return term[l] + other[l]; });
  w.set(i[1], add_with_carries(w, i, term, other, {&ZEROS, 0, 0}, carry, 0)[0]);
}

inline void imad(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[2]), b = w.integer(i[3]), c = w.integer(i[4]);
  const Mask carry = w.predicate(i[5]);
  if (!i.has(Wide) && !i.has(Hi)) {
    const Row products = each_lane([&](int l) { return a[l] * b[l]; });
    return add_term(w, i, {&products, 0, 0}, c, carry);
  }
  const u32 signs = -u32(is_signed(i.type));
  const Row low = each_lane([&](int l) { return a[l] * b[l]; });
  const Row high = each_lane([&](int l) {
    const u32 excess = (-(a[l] >> 31) & b[l]) + (-(b[l] >> 31) & a[l]);  // of an unsigned product
    return u32(u64(a[l]) * b[l] >> 32) - (excess & signs);
  });
  Row sum_low, sum_high, overflows;
  for (int l = 0; l < LANES; ++l) {
    const u32 part_low = low[l] + c.inverted(l), part_high = high[l] + (c.row[1][l] ^ c.flip);
    sum_low[l] = part_low + c.one + holds(carry, l);
    sum_high[l] = part_high + (part_low < low[l]) + (sum_low[l] < part_low);
    overflows[l] = (part_high < high[l]) | (sum_high[l] < part_high);
  }
  if (i.has(Wide)) w.put_row(i[0], sum_low);
  w.put_row(i[0], sum_high, i.has(Wide));
  if (!is_discarded(i[1])) w.set(i[1], lanes_where([&](int l) { return overflows[l] != 0; }));
}

inline void lea(Warp& w, const Instruction& i) {
  const Row &low = *w.row(i[2]), &given_high = *w.row(i[4]);
  const u32 shift = (*w.row(i[5]))[0] & 31;
  const auto high_word = [&](u32 high, u32 low) {
    return high << shift | low >> 1 >> (31 - shift);
  };
  const Row shifted = !i.has(Hi) ? each_lane([&](int l) { return low[l] << shift; })
                      : i.has(Sx32)
                          ? each_lane([&](int l) { return high_word(-(low[l] >> 31), low[l]); })
                          : each_lane([&](int l) { return high_word(given_high[l], low[l]); });
  Integer term = w.integer(i[2]);
  term.row = &shifted;
  add_term(w, i, term, w.integer(i[3]), w.predicate(i[6]));
}

inline void iabs(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]);
  w.put(i[0], [&](int l) { return a[l] & SIGN ? -a[l] : a[l]; });
}

// Flipping this bit gives values of the instruction's type the order of signed ones.
inline u32 order_bias(const Instruction& i) { return is_signed(i.type) ? 0 : SIGN; }

// The lesser of two values in the lanes of `least`, and the greater in the others.
inline u32 extreme(u32 a, u32 b, u32 bias, Mask least, int lane) {
  return (int(a ^ bias) < int(b ^ bias)) == holds(least, lane) ? a : b;
}

inline u32 rectified(const Instruction& i, u32 value) {
  return i.has(Relu) && value >> 31 ? 0 : value;
}

inline void imnmx(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]), b = w.integer(i[2]);
  const u32 bias = order_bias(i), least = w.predicate(i[3]);
  if (size_of(i.type) == 4)
    return w.put(i[0], [&](int l) { return rectified(i, extreme(a[l], b[l], bias, least, l)); });
  w.put(i[0], [&](int l) {  // two halves in each word
    const u32 low = rectified(i, extreme(a[l] << 16, b[l] << 16, bias, least, l)) >> 16;
    return (rectified(i, extreme(a[l], b[l], bias, least, l)) & 0xffff0000) | low;
  });
}

inline void viaddmnmx(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]), b = w.integer(i[2]), c = w.integer(i[3]);
  const u32 bias = order_bias(i), least = w.predicate(i[4]);
  w.put(i[0], [&](int l) { return rectified(i, extreme(a[l] + b[l], c[l], bias, least, l)); });
}

inline void vimnmx3(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]), b = w.integer(i[2]), c = w.integer(i[3]);
  const u32 bias = order_bias(i), least = w.predicate(i[4]);
  w.put(i[0],
        [&](int l) { return extreme(extreme(a[l], b[l], bias, least, l), c[l], bias, least, l); });
}

inline void isetp(Warp& w, const Instruction& i) {
  const Row &a = *w.row(i[2]), &b = *w.row(i[3]);
  const u32 bias = order_bias(i);
  const Mask less = lanes_where([&](int l) { return int(a[l] ^ bias) < int(b[l] ^ bias); });
  const Mask equal = lanes_where([&](int l) { return a[l] == b[l]; });
  Mask result = compared(i.comparison, less, equal);
  if (i.has(Ex)) result = (result & ~equal) | (w.predicate(i[5]) & equal);  // the low words decide
  set_predicates(w, i, result, ~result);
}

// The low bits of a word as a number of a type that has at most 32.
inline u32 extended(u32 word, Type type) {
  const int spare = 32 - 8 * size_of(type);
  return is_signed(type) ? int(word << spare) >> spare : word << spare >> spare;
}

// The dot product of four bytes with four, or of two halves with two bytes.
inline void idp(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]), b = w.integer(i[2]), c = w.integer(i[3]);
  const int terms = i.has(Halves) ? 2 : 4, first = i.has(Hi) ? 2 : 0;
  w.put(i[0], [&](int l) {
    u32 sum = c[l];
    for (int k = 0; k < terms; ++k)
      sum += extended(a[l] >> 32 / terms * k, i.type) *
             extended(b[l] >> 8 * (first + k), i.source_type);
    return sum;
  });
}

// Any function of three bits, given by its truth table, for all bits of three words at once.
class TruthTable {
 public:
  explicit TruthTable(u32 table) {
    for (int k = 0; k < 8; ++k) entries_[k] = -(table >> k & 1);
  }
  u32 operator()(u32 a, u32 b, u32 c) const {
    const auto pick = [](u32 which, u32 no, u32 yes) { return no ^ ((no ^ yes) & which); };
    const auto by_c = [&](int k) { return pick(c, entries_[k], entries_[k + 1]); };
    return pick(a, pick(b, by_c(0), by_c(2)), pick(b, by_c(4), by_c(6)));
  }

 private:
  u32 entries_[8];
};

inline void lop3(Warp& w, const Instruction& i) {
  const Row &a = *w.row(i[2]), &b = *w.row(i[3]), &c = *w.row(i[4]);
  const TruthTable table((*w.row(i[5]))[0]);
  const Row results = each_lane([&](int l) { return table(a[l], b[l], c[l]); });
  if (!is_discarded(i[0]))
    w.set(i[0], lanes_where([&](int l) { return results[l] != 0; }) | w.predicate(i[6]));
  w.put_row(i[1], results);
}

inline void plop3(Warp& w, const Instruction& i) {
  const Mask a = w.predicate(i[2]), b = w.predicate(i[3]), c = w.predicate(i[4]);
  for (int k : {0, 1}) w.set(i[k], TruthTable((*w.row(i[5 + k]))[0])(a, b, c));
}

// The funnel shift: one word of a shifted pair. The count wraps, or stops at the type's width.
inline void shf(Warp& w, const Instruction& i) {
  const Row &low = *w.row(i[1]), &given = *w.row(i[2]), &high = *w.row(i[3]);
  const u32 bits = 8 * size_of(i.type), wrap = i.has(W) ? bits - 1 : ~0u;
  const u32 word = i.has(Hi) ? 32 : 0, signs = -u32(is_signed(i.type));
  const Row counts = each_lane([&](int l) { return std::min(given[l] & wrap, bits); });
  const auto shifted = [&](int l, u64 pair) { return u32(pair >> word) & -u32(counts[l] < 64); };
  if (i.has(L))
    return w.put(i[0], [&](int l) {
      return shifted(l, (u64(high[l]) << 32 | low[l]) << u64(counts[l] & 63));
    });
  w.put(i[0], [&](int l) {
    const u32 fill = -(high[l] >> 31) & signs;
    return shifted(l, (u64(high[l] ^ fill) << 32 | (low[l] ^ fill)) >> u64(counts[l] & 63)) ^ fill;
  });
}

inline void prmt(Warp& w, const Instruction& i) {
  const Row &a = *w.row(i[1]), &selectors = *w.row(i[2]), &b = *w.row(i[3]);
  w.put(i[0], [&](int l) {
    u32 result = 0;
    for (int k = 0; k < 4; ++k) {
      const u32 pick = selectors[l] >> 4 * k, second = -(pick >> 2 & 1);
      const u32 byte = ((a[l] & ~second) | (b[l] & second)) >> 8 * (pick & 3) & 255;
      result |= (pick & 8 ? (byte >> 7) * 255 : byte) << 8 * k;
    }
    return result;
  });
}

inline u32 low_bits(u32 count) { return count < 32 ? (1u << count) - 1 : ~0u; }

inline void sgxt(Warp& w, const Instruction& i) {
  const Row &a = *w.row(i[1]), &count = *w.row(i[2]);
  const u32 wrap = i.has(W) ? 31 : ~0u, signs = -u32(is_signed(i.type));
  w.put(i[0], [&](int l) {
    const u32 kept = low_bits(count[l] & wrap), sign = (kept ^ kept >> 1) & signs;
    return ((a[l] & kept) ^ sign) - sign;
  });
}

inline void bmsk(Warp& w, const Instruction& i) {
  const Row &start = *w.row(i[1]), &count = *w.row(i[2]);
  const u32 wrap = i.has(W) ? 31 : ~0u;
  w.put(i[0], [&](int l) {
    return (start[l] & wrap) < 32 ? low_bits(count[l] & wrap) << (start[l] & wrap) : 0;
  });
}

inline void popc(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]);
  w.put(i[0], [&](int l) { return std::popcount(a[l]); });
}

// The place of the highest bit that is not a sign, or with SH the shift that brings it to the top.
inline void flo(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]);
  w.put(i[0], [&](int l) {
    const int zeros = std::countl_zero(is_signed(i.type) && a[l] & SIGN ? ~a[l] : a[l]);
    return zeros == 32 ? -1 : i.has(Sh) ? zeros : 31 - zeros;
  });
}

inline void brev(Warp& w, const Instruction& i) {
  const Integer a = w.integer(i[1]);
  w.put(i[0], [&](int l) {
    u32 reversed = 0;
    for (int bit = 0; bit < 32; ++bit) reversed |= (a[l] >> bit & 1) << (31 - bit);
    return reversed;
  });
}

// P2R and R2P move a thread's seven predicates to and from one byte of a register.
inline void p2r(Warp& w, const Instruction& i) {
  const Row& others = *w.row(i[2]);
  const int shift = i.has(B1) ? 8 : i.has(B2) ? 16 : i.has(B3) ? 24 : 0;
  const u32 chosen = ((*w.row(i[3]))[0] & 255) << shift;
  const Mask* predicates = w.predicates + i[1].index;
  w.put(i[0], [&](int l) {
    u32 bits = 0;
    for (int k = 0; k < 7; ++k) bits |= u32(holds(predicates[k], l)) << k;
    return (bits << shift & chosen) | (others[l] & ~chosen);
  });
}

inline void r2p(Warp& w, const Instruction& i) {
  const Row& bits = *w.row(i[1]);
  const u32 chosen = (*w.row(i[2]))[0];
  Operand to = i[0];
  for (int k = 0; k < 7; ++k, ++to.index)
    if (chosen >> k & 1)
      w.set(to, lanes_where([&](int l) { return bits[l] >> (i[1].shift + k) & 1; }));
}
