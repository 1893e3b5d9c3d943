// FFTW takes twice as long over a real row as over the same numbers read as a complex row of half
// the length. This converts between the spectra of the two, and turns the rows on the way if asked.
#include <algorithm>
#include <utility>

#include "../cpu.h"
#include "spectra.cuh"

namespace {

template <class Real>
struct Complex {
  Real real, imag;
};

// Each of these takes a vector, or one complex number.
template <class V, size_t... I>
DEVICE V reversed_and_conjugated(V v, std::index_sequence<I...>) {
  return V{v[(sizeof...(I) - 1 - I) ^ 1]...} * V{(I % 2 ? -1 : 1)...};
}
template <class V, size_t... I>
DEVICE V product(V a, V b, std::index_sequence<I...>) {
  return V{a[I & ~1]...} * b + V{a[I | 1]...} * (V{b[I ^ 1]...} * V{(I % 2 ? 1 : -1)...});
}

// Bins k and half - k depend on each other alone. Takes them from `k` on, as long as whole vectors
// of them do not meet, and returns where it stopped. `to` may be `from`.
template <int BINS, class Real>
DEVICE Offset cross(const Complex<Real>* from, Complex<Real>* to, const RealRows& a, Offset k) {
  typedef Real V __attribute__((vector_size(BINS * sizeof(Complex<Real>))));
  constexpr auto lanes = std::make_index_sequence<2 * BINS>();
  const Real scale = a.is_forward ? 0.5 : 1;
  for (; 2 * (k + BINS - 1) <= a.half; k += BINS) {
    const Offset mirror = a.half - k - (BINS - 1);
    V low, high, twiddle;
    std::memcpy(&low, from + k, sizeof low), std::memcpy(&high, from + mirror, sizeof high);
    std::memcpy(&twiddle, (const Complex<Real>*)a.twiddles + k, sizeof twiddle);
    high = reversed_and_conjugated(high, lanes);
    const V even = low + high, odd = product(twiddle, low - high, lanes);
    low = (even + odd) * scale, high = reversed_and_conjugated((even - odd) * scale, lanes);
    std::memcpy(to + k, &low, sizeof low), std::memcpy(to + mirror, &high, sizeof high);
  }
  return k;
}

template <class Real>
void convert_row(Complex<Real>* from, Complex<Real>* to, const RealRows a) {
  if (a.is_forward)
    from[a.half] = from[0];
  else
    from[0].imag = from[a.half].imag = 0;
  cross<1>(from, to, a, cross<LANES<Real> / 2>(from, to, a, 0));
}

// Transposes in squares, each of which prefetches the next one's memory.
template <class Real>
void turn(const TurnedBins a) {
  constexpr Offset SIDE = 16, BIN = sizeof(Complex<Real>);
  auto from = [&](Offset y, Offset x) INLINE { return a.source + y * a.source_step + x * BIN; };
  auto to = [&](Offset y, Offset x) INLINE { return a.target + x * a.target_step + y * BIN; };
  const bool is_wide = a.columns > a.rows;
  for (Offset along = 0; along < std::max(a.rows, a.columns); along += SIDE) {
    for (Offset across = 0; across < std::min(a.rows, a.columns); across += SIDE) {
      const Offset top = is_wide ? across : along, left = is_wide ? along : across;
      const Offset rows = std::min(SIDE, a.rows - top), columns = std::min(SIDE, a.columns - left);
      const Offset next_top = top + SIDE * !is_wide, next_left = left + SIDE * is_wide;
      for (Offset x = 0; x < columns; ++x) {
        UNROLL for (Offset i = 0; i < SIDE; i += 64 / BIN) {
          __builtin_prefetch(from(next_top + x, next_left + i));
          __builtin_prefetch(to(next_top + i, next_left + x));
        }
        const char* bin = from(top, left + x);
        char* row = to(top, left + x);
        _Pragma("GCC unroll 4") for (Offset y = 0; y < rows; ++y, bin += a.source_step)
            std::memcpy(row + y * BIN, bin, BIN);
      }
    }
  }
}

template <class Real>
void convert(const RealRows a) {
  using Bin = Complex<Real>;
  constexpr Offset TOGETHER = 16;  // rows that stay in the cache until they are turned
  const bool is_turned = a.bin_step != sizeof(Bin);
  for (Offset top = 0; top < a.rows; top += TOGETHER) {
    const Offset rows = std::min(TOGETHER, a.rows - top), bins = a.half + 1;
    char *halved = a.halved + top * a.halved_step, *spectrum = a.spectrum + top * a.spectrum_step;
    if (is_turned && !a.is_forward)
      turn<Real>({spectrum, halved, bins, rows, a.bin_step, a.halved_step});
    for (Offset y = 0; y < rows; ++y) {
      Bin* own = (Bin*)(halved + y * a.halved_step);
      Bin* other = is_turned ? own : (Bin*)(spectrum + y * a.spectrum_step);
      convert_row(a.is_forward ? own : other, a.is_forward ? other : own, a);
    }
    if (is_turned && a.is_forward)
      turn<Real>({halved, spectrum, rows, bins, a.halved_step, a.bin_step});
  }
}

}  // namespace

EXPORT void real_rows_float(const RealRows* args) { convert<float>(*args); }
EXPORT void real_rows_double(const RealRows* args) { convert<double>(*args); }
EXPORT void turn_bins_float(const TurnedBins* args) { turn<float>(*args); }
EXPORT void turn_bins_double(const TurnedBins* args) { turn<double>(*args); }
