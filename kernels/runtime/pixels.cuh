// What happens to a single pixel on its way in and out: borders, types, nodata and rounding.
#pragma once
#include "arguments.cuh"

template <class T>
constexpr bool IS_REAL = T(0.5) != T(0);

// Calls body with a zero of the given type.
template <class Body>
DEVICE auto with_type(Type type, Body body) {
  switch (type) {
    case Type::Uint8: return body((unsigned char)0);
    case Type::Int8: return body((signed char)0);
    case Type::Uint16: return body((unsigned short)0);
    case Type::Int16: return body((short)0);
    case Type::Uint32: return body(0u);
    case Type::Int32: return body(0);
    case Type::Uint64: return body(0ull);
    case Type::Int64: return body(0ll);
    case Type::Float32: return body(0.f);
    default: return body(0.);
  }
}

template <class T>
DEVICE T value_of(const Scalar& scalar) {
  if constexpr (IS_REAL<T>)
    return T(scalar.real);
  else
    return T(scalar.whole);
}

DEVICE char* address(const Array& array, int batch, Offset z, Offset y, Offset x) {
  const auto& stride = array.stride;
  return array.data + batch * stride[0] + z * stride[1] + y * stride[2] + x * stride[3];
}

// Stands for the index of a pixel beyond a constant border.
constexpr Offset OUTSIDE = -1;

// Returns the index that the border rule reads for position i of an axis.
DEVICE Offset extend(Offset i, Offset size, Border border) {
  if (i >= 0 && i < size) return i;
  if (border == Border::Constant) return OUTSIDE;
  if (border == Border::Nearest || size == 1) return i < 0 ? 0 : size - 1;
  Offset period = border == Border::Wrap ? size : 2 * size - (border == Border::Mirror ? 2 : 0);
  if (i < -period || i >= 2 * period) i = remainder_of(i, period);
  i += i < 0 ? period : i >= period ? -period : 0;
  return i < size ? i : period - i - (border == Border::Reflect ? 1 : 0);
}

// What fetch puts into scratch. By default: the pixels, and NaN for a missing one.
template <class Real>
struct Reading {
  Real if_missing = MISSING;
  bool keeps_valid = true;
  Real if_valid = 0;  // unless it is kept

  DEVICE Real operator()(Real value, bool is_missing) const {
    return is_missing ? if_missing : keeps_valid ? value : if_valid;
  }
};

// Recognises the stored values that are missing.
template <class T>
struct Nodata {
  T low, high;
  bool has_range;

  DEVICE explicit Nodata(const Source& source)
      : low(source.has_nodata ? value_of<T>(source.nodata_low) : T(1)),
        high(source.has_nodata ? value_of<T>(source.nodata_high) : T(0)),
        has_range(!SPECIALISED || source.has_nodata) {}

  DEVICE static bool is_finite(T stored) {
#ifdef __CUDACC__
    if constexpr (IS_REAL<T>) return isfinite(stored);
#endif
    return !IS_REAL<T> || stored - stored == 0;
  }
  DEVICE bool matches(T stored) const {
    return (has_range & (stored >= low) & (stored <= high)) | !is_finite(stored);
  }
};

// Keeps a result clear of nodata, and within the range of its type.
template <class Real>
struct Limits {
  Real lowest, highest, below, nodata, above;

  DEVICE explicit Limits(const Target& target)
      : lowest(target.lowest),
        highest(target.highest),
        below(target.below),
        nodata(target.nodata),
        above(target.above) {}

  DEVICE Real operator()(Real result) const {
    Real away = result < nodata ? below : above;
    Real value = (result > below) & (result < above) ? away : result;
    value = value > lowest ? value : lowest;  // also keeps NaN out of the conversion
    return value < highest ? value : highest;
  }
};

// Rounds a value that is within its limits to the stored type.
template <class T, class Real>
DEVICE T converted(Real value) {
  if constexpr (IS_REAL<T>) {
    return T(value);
  } else if constexpr (sizeof(T) < 8) {
    return T(nearest(value));
  } else {
    // The largest 64-bit integers round up, out of range, as `highest`.
    constexpr T LARGEST = T(~0ull >> (T(-1) < T(1) ? 1 : 0));
    return value >= Real(LARGEST) ? LARGEST : T(nearest(value));
  }
}

// Converts working values to stored ones.
template <class T, class Real>
struct Encoder {
  Limits<Real> limits;
  T fill;

  DEVICE explicit Encoder(const Target& target) : limits(target), fill(value_of<T>(target.fill)) {}

  DEVICE T operator()(Real result) const {
    T stored = converted<T>(limits(result));
    return result == result ? stored : fill;
  }
};

// Reads any pixel of the extended image, the slow way. Returns NaN if it is missing.
template <class Real>
DEVICE Real read_pixel(const Source& source, int batch, Offset z, Offset y, Offset x) {
  z = extend(z, source.depth, source.border);
  y = extend(y, source.height, source.border);
  x = extend(x, source.width, source.border);
  if (z == OUTSIDE || y == OUTSIDE || x == OUTSIDE) return Real(source.cval);
  if (source.nodata_mask.data && *address(source.nodata_mask, batch, z, y, x)) return Real(MISSING);
  const char* pixel = address(source.pixels, batch, z, y, x);
  auto as_real = [&](auto stored) INLINE {
    return Nodata<decltype(stored)>(source).matches(stored) ? Real(MISSING) : Real(stored);
  };
  if (source.type == Type::Float32) return as_real(*(const float*)pixel);
  if (source.type == Type::Float64) return as_real(*(const double*)pixel);
  if (source.type == Type::Uint64) return as_real(*(const unsigned long long*)pixel);
  // The other integers share their code, since a GPU has a copy of it for each fetch.
  return as_real(with_type(source.type, [&](auto zero) INLINE -> long long {
    if constexpr (!IS_REAL<decltype(zero)>) return *(const decltype(zero)*)pixel;
    return 0;
  }));
}
