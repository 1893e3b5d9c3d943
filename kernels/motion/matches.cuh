// Reads the results of block matching, of which each cell of an image has one.
#pragma once
#include "../runtime/gather.cuh"
#include "../runtime/math.cuh"

struct Matches {
  Array dy, dx, margin;  // of floats
  Index height, width;   // in cells
  int cell_bits;         // a cell is 2 to this power pixels wide, in the image of the launch
};

DEVICE Index clamp_to(Index length, Offset index) {
  return index < 0 ? 0 : Index(min_of<Offset>(index, length - 1));
}

// The cells that are nearest to the Lanes at a place in a tile.
template <class Real>
class Cells {
  const Tile& tile;
  Index row, columns[LANES<Real>];

 public:
  DEVICE Cells(const Tile& tile, const Matches& matches, int y, int x)
      : tile(tile), row(clamp_to(matches.height, (tile.y + y) >> matches.cell_bits)) {
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
      columns[lane] = clamp_to(matches.width, (tile.x + x + lane) >> matches.cell_bits);
  }

  DEVICE Lanes<Real> read(const Array& field) const {
    const float* values = (const float*)address(field, tile.batch, tile.z, row, 0);
    if (columns[0] == columns[LANES<Real> - 1]) return splat<Real>(values[columns[0]]);
    return gather<Real>([&](int lane) INLINE { return Real(values[columns[lane]]); });
  }
};
