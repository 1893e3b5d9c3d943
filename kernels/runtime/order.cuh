// Support for kernels that compare pixels and count them.
//
// Such a kernel makes no new values, so on a CPU it can work in the image's own 8 or 16 bits, of
// which a vector holds more. `in_short_integers(type, body)` calls body with a zero of that type
// and returns its answer. A GPU would gain nothing, and answers false. Planes of integers have no
// way to show a missing pixel, and emit stores them unchanged.
#pragma once
#include "math.cuh"

// Like lesser and greater, for a second argument that is not NaN. So for floats each is one
// instruction on a GPU too.
template <class V>
DEVICE V minimum(V a, V b) {
  return lesser(a, b);
}
template <class V>
DEVICE V maximum(V a, V b) {
  return greater(a, b);
}

#ifdef __CUDACC__

#define INFINITE __int_as_float(0x7f800000)

// A count for each lane.
template <class T>
using Tallies = int;

DEVICE bool any(bool condition) { return condition; }
DEVICE void count_if(int& count, bool condition) { count += condition; }

template <class Result, class Function>
DEVICE Result for_each_lane(int count, Function function) {
  return function(count);
}

DEVICE float minimum(float a, float b) { return fminf(a, b); }
DEVICE float maximum(float a, float b) { return fmaxf(a, b); }

template <class Real, bool WIDENS_BYTES = false, class Body>
DEVICE bool in_short_integers(Type, Body) {
  return false;
}

#else

#define INFINITE __builtin_inff()

template <class T>
using Tallies = decltype(Lanes<T>{} < Lanes<T>{});

template <class Mask>
DEVICE bool any(Mask condition) {
  const auto words = Lanes<long long>(condition);
  long long found = 0;
  UNROLL for (int i = 0; i < LANES<long long>; ++i)
    found |= words[i];
  return found;
}

template <class Mask>
DEVICE void count_if(Mask& count, Mask condition) {
  count -= condition;  // true is -1
}

template <class Result, class Mask, class Function>
DEVICE Result for_each_lane(Mask count, Function function) {
  Result result = {};
  for (unsigned i = 0; i < sizeof count / sizeof count[0]; ++i) result[i] = function(count[i]);
  return result;
}

// Lanes of 8 bits cannot count far, so a kernel that counts asks for WIDENS_BYTES.
template <class Real, bool WIDENS_BYTES = false, class Body>
DEVICE bool in_short_integers(Type type, Body body) {
  if constexpr (sizeof(Real) == sizeof(float)) {
    if constexpr (!WIDENS_BYTES)
      if (type == Type::Uint8) return body(Byte());
    if (type == Type::Uint8 || type == Type::Uint16) return body(Word());
    if (type == Type::Int16) return body(short());
  }
  return false;
}

#endif

// No valid pixel lies beyond these two.
template <class T>
DEVICE T top_value() {
  if constexpr (IS_REAL<T>)
    return T(INFINITE);
  else
    return T(T(-1) < T(1) ? 0x7fff : 0xffff);
}
template <class T>
DEVICE T bottom_value() {
  if constexpr (IS_REAL<T>)
    return -T(INFINITE);
  else
    return T(~top_value<T>());
}
