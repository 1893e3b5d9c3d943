// The arguments of a CPU's Fourier transforms, where Python finds them.
#pragma once
#include "../arguments.cuh"

// The tables for complex transforms of one length. The pointers without a type are to complex
// numbers of the working type.
struct FourierTables {
  Index length;
  Index padded;       // the length that the butterflies take: the product of the radices
  Index radices[16];  // from the outermost stage to the innermost
  const char* roots;  // exp(-2 pi i k / padded)
  const int* places;  // where each frequency lies in a transformed line
  // A length with a large prime factor is a convolution of the padded length (Bluestein 1970).
  const char* chirp;           // exp(-pi i k^2 / length), or absent
  const char* chirp_spectrum;  // of its conjugate, in the butterflies' order, over `padded`
};

// Turns real rows into half of their spectra, or back, in place. A tile has a row for each lane.
struct FourierRows {
  Grid grid;
  Array rows;  // each has room for its bins, in whole Lanes of complex numbers
  bool is_forward;
  FourierTables tables;  // for half of the row's length, if that is even
  const char* twiddles;  // and then -i exp(-i pi k / half), up to k = half / 2
};

// Transforms the columns of such rows in place. A tile has a column for each lane.
struct FourierColumns {
  Grid grid;
  Array rows;
  bool is_forward;
  FourierTables tables;
  Array factors;  // if present, the columns go forward, are multiplied by these, and come back
  bool has_real_factors;
};

// A block of overlap-save that one tile holds in its scratch, with the mask's spectrum as factors.
struct FourierBlock {
  Index taps_y, taps_x;
  FourierRows rows;
  FourierColumns columns;
  Slot values;  // the passes have the scratch before it
};
