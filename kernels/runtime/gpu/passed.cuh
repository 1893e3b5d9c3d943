// How a specialised instance reads the arguments that are not known to its compiler.
//
// Such an instance sees its arguments as one constant struct, which Python has written out (see
// gpufilt/backends/cuda/specialisation.py). In it, each member that may change between launches is
// a Passed<T>, which holds only the place of its value among the kernel's parameters.
#pragma once

// Kernel parameters can be read by name in PTX alone. A constant `place` costs no instruction.
#define READ_PARAMETER(type, constraint, value, place) \
  asm("{ .reg .u64 at; mov.u64 at, " PARAMETERS        \
      "; add.u64 at, at, %1; "                         \
      "ld.param." type " %0, [at]; }"                  \
      : "=" constraint(value)                          \
      : "l"((long long)place))

template <class T>
DEVICE T parameter_at(int place) {
  constexpr bool IS_FLOAT = T(0.5) != T(0);
  T value;
  if constexpr (sizeof(T) == 4 && IS_FLOAT)
    READ_PARAMETER("f32", "f", value, place);
  else if constexpr (sizeof(T) == 4)
    READ_PARAMETER("b32", "r", value, place);
  else if constexpr (IS_FLOAT)
    READ_PARAMETER("f64", "d", value, place);
  else
    READ_PARAMETER("b64", "l", value, place);
  return value;
}

// It stands in for a T, except beside an int in `?:`, which would make an int of it.
template <class T>
struct Passed {
  int place;

  DEVICE operator T() const { return parameter_at<T>(place); }
};

template <class T, int N>
struct Passed<T[N]> {
  int place;

  DEVICE T operator[](int index) const { return element<T>(index); }

  template <class Element>
  DEVICE Element element(int index) const {
    return parameter_at<Element>(place + index * int(sizeof(Element)));
  }
};

template <class T>
struct OnlyBool {};
template <>
struct OnlyBool<bool> {
  using Type = bool;
};

// Whether a pointer is null is known. A null one has the place 0, where the Grid lies.
template <class T>
struct Passed<T*> {
  int place;
  long long moved = 0;

  DEVICE operator T*() const {
    return place ? (T*)__cvta_global_to_generic(parameter_at<size_t>(place)) + moved : nullptr;
  }
  template <class Other>
  DEVICE explicit operator Other*() const {
    return (Other*)operator T*();
  }
  // As a template, this takes no part in arithmetic.
  template <class Bool, class = typename OnlyBool<Bool>::Type>
  DEVICE operator Bool() const {
    return place;
  }
  DEVICE void operator+=(long long count) { moved += count; }
};

template <int BYTES>
struct alignas(8) Parameters {
  char bytes[BYTES];
};
