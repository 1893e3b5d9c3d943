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
//   emit_each<Real>(tile, target, ...)  a last stage and its emit, in one
//   tally(tile, counts, bin)            adds one to a counter
//   KERNEL(function, Arguments, Real)   an entry point
//
// A kernel that says so with CHAINS may run as a link of a chain, which reads and writes scratch in
// place of some images (see chain.cuh). It cannot tell the difference.
//
// On a GPU, a large launch gets an instance that is SPECIALISED for its arguments (see
// arguments.cuh). The same code runs, with constants in it. `tile.height` and `tile.width` are
// among them, while `tile.rows` and `tile.columns` are not. UNROLL_IF_KNOWN unrolls an innermost
// loop there, and for_each_known an outer one. Every lambda needs INLINE.
#pragma once

#ifdef __CUDACC__
#include "gpu.cuh"
#else
#include "cpu.h"
#endif

// Calls body(i) for each i below `count`, which is at most MOST. In a specialised instance each
// call is code of its own, in which arguments[i] is known even to the loops inside.
template <int MOST, int FIRST = 0, class Body>
DEVICE void for_each_known(int count, Body body) {
  if constexpr (!SPECIALISED) {
    ROLLED for (int i = 0; i < count; ++i)
      body(i);
  } else if constexpr (FIRST < MOST) {
    if (FIRST < count) body(FIRST), for_each_known<MOST, FIRST + 1>(count, body);
  }
}

// A last stage, whose body(y, x) returns the result. A specialised instance writes it straight to
// the image. Others build it in `slot`, which may be a plane that the body reads at (y, x) alone.
template <class Real, class Body>
DEVICE void emit_each(Tile& tile, const Target& target, Slot slot, Body body) {
#ifdef PARAMETERS
  write_tile<Real>(tile, target, body);
#else
  const Plane<Real> result = canvas<Real>(tile, target, slot);
  stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE { result.set(y, x, body(y, x)); });
  emit(tile, result, target);
#endif
}

template <class Real>
DEVICE Lanes<Real> splat(Real value) {
  return value - Lanes<Real>{};
}
