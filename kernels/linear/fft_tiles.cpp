// Correlates by overlap-save on a CPU, with a block for each tile. No pixel may be missing.
#include "fft_tiles.cuh"

#include "../runtime/cpu/correlate_block.h"

template <class Real>
DEVICE void fft_tiles(Tile& tile, const FftTiles& args) {
  const Plane<Real> block = fetch_block<Real>(tile, args.source, args.block);
  correlate_block(tile, block, args.block);
  if (const Real low = args.low, high = args.high; low < high) {
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
      const Lanes<Real> value = block(y, x);
      block.set(y, x, (value > low) & (value < high) ? Lanes<Real>{} : value);
    });
  }
  emit(tile, block, args.target);
}

KERNEL(fft_tiles, FftTiles, float)
KERNEL(fft_tiles, FftTiles, double)
