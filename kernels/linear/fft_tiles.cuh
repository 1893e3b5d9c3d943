// The arguments of fft_tiles.cpp, where Python finds them.
#pragma once
#include "../runtime/cpu/spectra.cuh"

struct FftTiles {
  Grid grid;
  Source source;
  Target target;
  FourierBlock block;
  double low, high;  // results between these two become 0
};
