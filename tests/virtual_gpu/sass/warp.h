// A warp's registers, and how instructions read and write them: as loops over 32 lanes, which the
// compiler vectorises. All lanes are computed, and only those that are `on` keep their results.
#pragma once
#include <array>
#include <bit>
#include <string>

#include "instruction.h"

using u32 = uint32_t;
using u64 = uint64_t;
using Mask = uint32_t;  // one bit for each lane
using enum Modifier;
using std::bit_cast;

constexpr int LANES = 32;
constexpr Mask ALL_LANES = ~0u;
constexpr u32 SIGN = 1u << 31;

template <class T>
struct alignas(32) Lanes : std::array<T, LANES> {};
using Row = Lanes<u32>;
using Addresses = Lanes<u64>;

struct Fault {
  std::string message;
  int lane;
};

template <class Function>
[[gnu::always_inline]] inline auto each_lane(Function function) {
  Lanes<decltype(function(0))> results;
  for (int lane = 0; lane < LANES; ++lane) results[lane] = function(lane);
  return results;
}

// A table, because not every processor can shift each element of a vector by its own count.
constexpr Row LANE_BIT = [] {
  Row bits{};
  for (int lane = 0; lane < LANES; ++lane) bits[lane] = 1u << lane;
  return bits;
}();

inline bool holds(Mask mask, int lane) { return mask & LANE_BIT[lane]; }
inline int first_of(Mask mask) { return std::countr_zero(mask); }

template <class Test>
[[gnu::always_inline]] inline Mask lanes_where(Test test) {
  Mask mask = 0;
  for (int lane = 0; lane < LANES; ++lane) mask |= -u32(test(lane)) & LANE_BIT[lane];
  return mask;
}

template <class Function>
[[gnu::always_inline]] inline void for_lanes(Mask mask, Function function) {
  for (; mask; mask &= mask - 1) function(first_of(mask));
}

// An integer operand. Its negation is an inversion plus one, and a carry sees the two apart.
struct Integer {
  const Row* row;
  u32 flip, one;

  u32 operator[](int lane) const { return inverted(lane) + one; }
  u32 inverted(int lane) const { return (*row)[lane] ^ flip; }
  u64 addend(int lane) const { return u64(inverted(lane)) + one; }
  u64 inverted_pair(int lane) const { return u64(row[1][lane] ^ flip) << 32 | inverted(lane); }
  u64 pair(int lane) const { return inverted_pair(lane) + one; }
};

struct Warp {
  Row* rows;
  const Row* constants;
  Mask predicates[DISCARDED_PREDICATE + 1];
  Mask on;  // the lanes that execute the present instruction
  int index;

  const Row* row(Operand from) const {
    return (from.is(Trait::Constant) ? constants : rows) + from.index;
  }
  Row& special(Special name) { return rows[int(name)]; }

  Integer integer(Operand from) const {
    const bool negated = from.is(Trait::Negated);
    return {row(from), -u32(negated | from.is(Trait::Inverted)), negated};
  }

  Mask predicate(Operand from) const {
    return predicates[from.index] ^ -u32(from.is(Trait::Inverted));
  }

  // A uniform register is a row whose lanes are all alike, so a write reaches every one.
  Mask writers(Operand to) const { return to.is(Trait::Uniform) ? ALL_LANES : on; }

  void set(Operand to, Mask values) {
    predicates[to.index] ^= (predicates[to.index] ^ values) & writers(to);
  }

  [[gnu::always_inline]] void put_row(Operand to, const Row& values, int word = 0) {
    Row& target = rows[to.index + word];
    const Mask mask = writers(to);
    if (mask == ALL_LANES) {
      for (int lane = 0; lane < LANES; ++lane) target[lane] = values[lane];
    } else {
      for (int lane = 0; lane < LANES; ++lane)
        target[lane] ^= (target[lane] ^ values[lane]) & -u32(holds(mask, lane));
    }
  }

  // Writes function(lane) to one register, or to a pair if it has 64 bits.
  template <class Function>
  [[gnu::always_inline]] void put(Operand to, Function function) {
    if constexpr (sizeof(function(0)) == 4) {
      put_row(to, each_lane([&](int lane) { return bit_cast<u32>(function(lane)); }));
    } else {
      const auto pairs = each_lane([&](int lane) { return bit_cast<u64>(function(lane)); });
      put_row(to, each_lane([&](int lane) { return u32(pairs[lane]); }));
      put_row(to, each_lane([&](int lane) { return u32(pairs[lane] >> 32); }), 1);
    }
  }
};

inline bool is_discarded(Operand predicate) { return predicate.index == DISCARDED_PREDICATE; }

// The lanes in which a comparison holds.
inline Mask compared(Comparison how, Mask less, Mask equal, Mask unordered = 0) {
  const auto wanted = [&](int bit) { return -u32(int(how) >> bit & 1); };
  const Mask greater = ~(less | equal | unordered);
  return (less & wanted(0)) | (equal & wanted(1)) | (greater & wanted(2)) | (unordered & wanted(3));
}

inline Mask combined(const Instruction& i, Mask a, Mask b) {
  return i.has(And) ? a & b : i.has(Or) ? a | b : a ^ b;
}

// The end of every SETP instruction, whose operands are (first, second, a, b, combined with).
inline void set_predicates(Warp& w, const Instruction& i, Mask first, Mask second) {
  const Mask other = w.predicate(i[4]);
  w.set(i[0], combined(i, first, other));
  w.set(i[1], combined(i, second, other));
}
