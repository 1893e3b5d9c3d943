// A chain runs several launches as one. For each of its tiles, every link runs its own tile
// function on the region that the later links need, and hands the result over in scratch.
// gpufilt/backends/compiled/chains.py plans it.
//
// A Handover is read as engine/windows.py reads a window: where the image ends, its border rule
// applies. Where only the region ends, the pixels beyond are made up, and reach no result.
#pragma once
#include "tile.cuh"

constexpr int MAX_LINKS = 12;

struct Link {
  int reach_y, reach_x;  // how far its region extends beyond the chain's tile
  bool writes_memory;    // then it reaches no further than that tile
  bool regroups;         // it divides the planes between batch and z otherwise than the chain does
  // A CPU finds a link by these. A GPU has an entry point for each chain.
  const char* tile_function;
  int arguments_at;  // in bytes from the start of the Chain
};

// The arguments of the links follow this.
struct Chain {
  Grid grid;
  int count;
  Link links[12];
  int target_at;  // where the last Target is, which a CPU prefetches
};

#ifdef __CUDACC__
#include "gpu/chain.cuh"
#endif
