// The arguments of the helpers that work on FFTW's rows, where Python finds them.
#pragma once
#include "../arguments.cuh"

struct RealRows {
  char* halved;          // contiguous rows, with room for `half` + 1 bins
  char* spectrum;        // contiguous along rows or along columns
  const char* twiddles;  // -i exp(-i pi k / half) on the way forward; conjugated on the way back
  Offset rows, half;
  Offset halved_step, spectrum_step, bin_step;  // in bytes
  bool is_forward;
};

// The source's rows become the target's columns.
struct TurnedBins {
  const char* source;
  char* target;
  Offset rows, columns;
  Offset source_step, target_step;  // in bytes
};

// The rows of both are padded to whole vectors.
struct BinColumns {
  char* spectra;
  const char* factors;
  Offset rows, bins, taps;
  Offset spectra_step, factors_step;  // in bytes
};
