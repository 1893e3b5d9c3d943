// A hint for kernels that choose their own addresses.
#pragma once
#include "tile.cuh"

// Asks for a cache line that will be needed soon. Any address is safe. A GPU needs no such hint,
// because it turns to other threads while it waits.
DEVICE void prefetch([[maybe_unused]] const char* address) {
#ifndef __CUDACC__
  __builtin_prefetch(address);
#endif
}
