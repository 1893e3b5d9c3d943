// The part of a tile that is worth computing.
#pragma once
#include "tile.cuh"

struct Region {
  int rows, columns;
};

// Returns the part that lies inside the image. A specialised instance takes the whole tile instead,
// because that has a constant shape.
DEVICE Region region_of(const Tile& tile) {
  return SPECIALISED ? Region{tile.height, tile.width} : Region{tile.rows, tile.columns};
}
