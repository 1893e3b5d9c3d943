// Conversions between types. They go by way of doubles, which hold all but 64-bit integers exactly.
#pragma once
#include "floats.h"
#include "integers.h"

using Doubles = Lanes<double>;

inline Doubles read_as_doubles(const Warp& w, const Instruction& i, Operand from) {
  const Type type = i.source_type;
  if (type == Type::F64) return each_lane([a = Double(w, from)](int l) { return a[l]; });
  if (type == Type::F16) return each_lane([a = HalfPair(w, from)](int l) { return a(l, 0); });
  if (type == Type::F32)
    return each_lane([a = Single(w, from, flushed_bits(i))](int l) { return double(a[l]); });
  const Integer a = w.integer(from);
  if (type == Type::U32) return each_lane([&](int l) { return int(a[l] ^ SIGN) + 0x1p31; });
  return each_lane([&](int l) { return double(int(extended(a[l] >> from.shift, type))); });
}

inline Doubles whole(const Doubles& values, Rounding rounding) {
  switch (rounding) {
    case Rounding::Rz: return each_lane([&](int l) { return std::trunc(values[l]); });
    case Rounding::Rm: return each_lane([&](int l) { return std::floor(values[l]); });
    case Rounding::Rp: return each_lane([&](int l) { return std::ceil(values[l]); });
    default: return each_lane([&](int l) { return std::nearbyint(values[l]); });
  }
}

inline void put_floats(Warp& w, const Instruction& i, const Doubles& values) {
  if (i.type == Type::F64) return w.put(i[0], [&](int l) { return values[l]; });
  if (i.type == Type::F16) return w.put(i[0], [&](int l) { return half_bits(values[l]); });
  put_single(w, i, flushed_bits(i), [&](int l) { return float(values[l]); });
}

// Whole numbers as integers of at most 32 bits, which saturate. As PTX lays down, NaN gives zero,
// or the top bit alone if it was a double.
inline Row narrow_integers(const Instruction& i, const Doubles& values) {
  const double half = 1u << (8 * size_of(i.type) - 1);
  const double lowest = is_signed(i.type) ? -half : 0, highest = lowest + 2 * half - 1;
  const double for_nan = i.source_type != Type::F64 ? 0 : is_signed(i.type) ? -half : half;
  const u32 bias = order_bias(i);
  return each_lane([&](int l) {
    const double value = values[l] == values[l] ? values[l] : for_nan;
    const double above = value < lowest ? lowest : value;
    return int((above > highest ? highest : above) - bias) ^ bias;
  });
}

inline u64 wide_integer(double value, Type type) {
  if (value != value) return u64(1) << 63;
  if (type == Type::U64) return value <= 0 ? 0 : value >= 0x1p64 ? UINT64_MAX : u64(value);
  return value <= -0x1p63 ? INT64_MIN : value >= 0x1p63 ? INT64_MAX : int64_t(value);
}

template <class Wide>
void convert_wide_integers(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const Integer a = w.integer(i[1]);
  if (i.type == Type::F32) return w.put(i[0], [&](int l) { return float(Wide(a.pair(l))); });
  put_floats(w, i, each_lane([&](int l) { return double(Wide(a.pair(l))); }));
}

// I2F, F2F, F2I and I2I.
inline void convert(Warp& w, const Instruction& i) {
  if (i.source_type == Type::U64) return convert_wide_integers<u64>(w, i);
  if (i.source_type == Type::S64) return convert_wide_integers<int64_t>(w, i);
  if (is_float(i.type)) {
    const RoundingScope rounding(i);
    Doubles values = read_as_doubles(w, i, i[1]);
    if (!is_float(i.source_type) && i.rounding == Rounding::Rm)  // where -x + x is -0
      values = each_lane([&](int l) { return values[l] == 0 ? 0.0 : values[l]; });
    return put_floats(w, i, values);
  }
  const Doubles values = whole(read_as_doubles(w, i, i[1]), i.rounding);
  if (size_of(i.type) == 8)
    return w.put(i[0], [&](int l) { return wide_integer(values[l], i.type); });
  w.put_row(i[0], narrow_integers(i, values));
}

inline void frnd(Warp& w, const Instruction& i) {
  put_floats(w, i, whole(read_as_doubles(w, i, i[1]), i.rounding));
}

// Two floats as the halves of one word.
inline void f2fp(Warp& w, const Instruction& i) {
  const RoundingScope rounding(i);
  const Single high(w, i[1], 0), low(w, i[2], 0);
  w.put(i[0], [&](int l) { return half_bits(high[l]) << 16 | half_bits(low[l]); });
}

// Two floats as the low bytes of a word, below the low half of a third operand.
inline void f2ip(Warp& w, const Instruction& i) {
  const auto bytes = [&](Operand from) {
    return narrow_integers(i, whole(read_as_doubles(w, i, from), i.rounding));
  };
  const Row high = bytes(i[1]), low = bytes(i[2]), &rest = *w.row(i[3]);
  w.put(i[0], [&](int l) { return rest[l] << 16 | (high[l] & 255) << 8 | (low[l] & 255); });
}
