// Overlap-save within a tile, for kernels that only a CPU has.
#pragma once
#include "../cpu.h"
#include "spectra.cuh"

// Fetches a tile with its halo, and as much more as the transform's lengths take.
template <class Real>
DEVICE Plane<Real> fetch_block(Tile& tile, const Source& source, const FourierBlock& args) {
  const Plane<Real> block = tile.plane<Real>(args.values);
  const int height = args.rows.grid.height, width = args.rows.grid.width;
  fetch(tile, source, {0, -(args.taps_y / 2), -(args.taps_x / 2), height, width}, block);
  return block;
}

// Correlates it cyclically, in place. The tile's result then begins at the block's corner.
template <class Real>
void correlate_block(const Tile& tile, Plane<Real> block, const FourierBlock& args);
