// The arithmetic of ATOM, ATOMG, ATOMS and RED.
#pragma once
#include <atomic>

#include "floats.h"

// What an atomic leaves in memory. `T` is an unsigned integer as large as the instruction's type.
template <class T>
T updated(const Instruction& i, T old, T operand, T replacement) {
  if (i.has(Exch)) return operand;
  if (i.has(Cas) || i.has(Cast)) return old == operand ? replacement : old;
  if (i.has(Popc)) return old + 1;
  if (i.has(Inc)) return old >= operand ? 0 : old + 1;
  if (i.has(Dec)) return old == 0 || old > operand ? operand : old - 1;
  if (i.has(And)) return old & operand;
  if (i.has(Or)) return old | operand;
  if (i.has(Xor)) return old ^ operand;
  if (i.has(Min) || i.has(Max)) {
    const T bias = T(is_signed(i.type)) << (8 * sizeof(T) - 1);
    return ((old ^ bias) < (operand ^ bias)) == i.has(Min) ? old : operand;
  }
  if (!is_float(i.type)) return old + operand;
  if constexpr (sizeof(T) == 8) {
    return bit_cast<T>(bit_cast<double>(old) + bit_cast<double>(operand));
  } else {
    const auto value = [&](u32 bits) { return bit_cast<float>(flush(bits, flushed_bits(i))); };
    return flush(bit_cast<u32>(value(old) + value(operand)), flushed_bits(i));
  }
}

// Returns what the instruction does. It is atomic on the host too, where launches may overlap.
template <class T>
T apply_atomic(const Instruction& i, char* place, T operand, T replacement) {
  std::atomic_ref<T> memory(*reinterpret_cast<T*>(place));
  T old = memory.load();
  while (!memory.compare_exchange_weak(old, updated(i, old, operand, replacement))) {
  }
  return i.has(Cast) ? old == operand : old;
}
