// What Python tells a CPU of the quickest way through a map. A GPU has one way, through its cache.
#pragma once
#include "../runtime/arguments.cuh"

constexpr int WIDEST_WARP_TILE = 512;

// All but the first are those of short_taps.cuh. A shifted map hardly turns or scales.
enum class Walk { Boxed, Affine, Shifted, Displaced };

struct Shortcut {
  Walk walk;
  Offset lookahead;  // in bytes, from a pixel of the source to the one that the next tile will read
  Slot box;          // see source_box.cuh
  Index capacity;    // of the box, in values
  double bulge[2];   // how far a polynomial may pass its values at the corners of a tile
};
