// The tile layer: all that a kernel includes, and all that differs between the processors.
//
// A kernel is a sequence of stages over one tile of the result. On a GPU a tile is a thread block,
// scratch is shared memory and `Lanes` is one value. On a CPU a tile belongs to one thread, scratch
// sits in its cache and `Lanes` is a vector. Both offer:
//
//   stage<Real>(height, width, body)    body(y, x) for every Lanes of a region, then wait for all
//   stage_ahead<Real>(tile, ...)        the same, while a CPU prefetches for the next tile
//   stage_runs<axis, Real>(tile, ...)   the same for every Run (see slide.cuh)
//   stage_pixels(height, width, body)   the same for every single pixel
//   fetch(tile, source, window, plane)  pixels to scratch (see Reading); were any missing?
//   canvas<Real>(tile, target, slot)    the best place to build a tile's result
//   emit(tile, plane, target)           the result to the image, in the image's type
//   tally(tile, counts, bin)            adds one to a counter
//   KERNEL(function, Arguments, Real)   an entry point
#pragma once

#ifdef __CUDACC__
#include "gpu.cuh"
#else
#include "cpu.h"
#endif

template <class Real>
DEVICE Lanes<Real> splat(Real value) {
  return value - Lanes<Real>{};
}
