// Convolves each column of the spectra of rows with taps of its own, in place. For a mask of modest
// height, that is quicker than to turn the columns and transform them too.
#include <utility>

#include "../cpu.h"
#include "spectra.cuh"

namespace {

constexpr int AT_ONCE = VECTOR_BYTES == 64 ? 12 : 6;  // rows; each holds two registers

// Convolves the vector of bins that begins at `row`, and those in the COUNT - 1 rows above it.
template <int COUNT, class Real, size_t... I>
DEVICE void convolve_run(char* row, const char* factors, const BinColumns& a,
                         std::index_sequence<I...>) {
  using V = Lanes<Real>;
  V by_real[COUNT] = {}, by_imaginary[COUNT] = {};
  const char* from = row;
  ROLLED for (Offset k = 0; k < a.taps; ++k, from -= a.spectra_step, factors += a.factors_step) {
    const V factor = load((const Real*)factors), real{factor[I & ~1]...}, imag{factor[I | 1]...};
    const char* at = from;
    UNROLL for (int i = 0; i < COUNT; ++i, at -= a.spectra_step) {
      const V bins = load_once((const Real*)at);
      by_real[i] += bins * real, by_imaginary[i] += bins * imag;
    }
  }
  UNROLL for (int i = 0; i < COUNT; ++i) {
    const V turned = V{by_imaginary[i][I ^ 1]...} * V{(I % 2 ? 1 : -1)...};
    store((Real*)(row - i * a.spectra_step), by_real[i] + turned);
  }
}

// Works from the bottom up, since a result draws on the rows above it. The first taps - 1 rows get
// no result.
template <class Real>
void convolve(const BinColumns a) {
  constexpr auto lanes = std::make_index_sequence<LANES<Real>>();
  for (Offset x = 0; x < a.bins * Offset(2 * sizeof(Real)); x += VECTOR_BYTES) {
    auto row = [&](Offset y) INLINE { return a.spectra + y * a.spectra_step + x; };
    Offset y = a.rows - 1;
    for (; y - AT_ONCE + 1 >= a.taps - 1; y -= AT_ONCE) {
      UNROLL for (int i = 0; i < AT_ONCE; ++i)
        __builtin_prefetch(row(y - a.taps + 1 - i) + 64);
      convolve_run<AT_ONCE, Real>(row(y), a.factors + x, a, lanes);
    }
    for (; y >= a.taps - 1; --y) convolve_run<1, Real>(row(y), a.factors + x, a, lanes);
  }
}

}  // namespace

EXPORT void bin_columns_float(const BinColumns* args) { convolve<float>(*args); }
EXPORT void bin_columns_double(const BinColumns* args) { convolve<double>(*args); }
