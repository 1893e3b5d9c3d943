// The arguments of match_tiles.cpp, where Python finds them.
#pragma once
#include "../runtime/cpu/spectra.cuh"

struct MatchTiles {
  Grid grid;
  Source source;
  Target target;
  FourierBlock block;
  Slot means, variations;  // of the pieces of rows that are as wide as the template
  Slot lines;              // four rows, each of which holds a line of the block in Lanes
};
