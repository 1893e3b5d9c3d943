// A pixel's radix key is an unsigned integer that rises with its value.
// gpufilt/operators/pointwise/radix.py computes the same keys.
#pragma once
#include "../runtime/region.cuh"

constexpr int BIN_BITS = 16;

struct KeyRule {
  bool keys_are_values;  // for integers of up to 16 bits, measured from `min_value`
  int min_value;
};

template <class Real>
using Key = decltype(bits_of(Real()));

// Other keys are the bits of a floating-point number, changed so that they sort as the numbers do.
template <class Real>
DEVICE Key<Real> key_of(Real value, KeyRule rule) {
  if (rule.keys_are_values) return int(value) - rule.min_value;
  const Key<Real> bits = bits_of(value + Real(0));  // the sum turns -0 into 0
  const Key<Real> sign = Key<Real>(1) << (8 * sizeof bits - 1);
  return bits & sign ? ~bits : bits | sign;
}
