// A coarse map of an image's holes, by which a tile that has none is skipped unread.
#pragma once
#include "../runtime/tile.cuh"

constexpr int HOLE_CELL = 16;  // the side of the map's cells, in pixels

// Calls visit(flag) for each cell of the map that the tile overlaps.
template <class Visit>
DEVICE void for_each_hole_cell(const Tile& tile, const Array& map, Visit visit) {
  const Offset top = tile.y / HOLE_CELL, left = tile.x / HOLE_CELL;
  const int rows = (int(tile.y % HOLE_CELL) + tile.rows + HOLE_CELL - 1) / HOLE_CELL;
  const int columns = (int(tile.x % HOLE_CELL) + tile.columns + HOLE_CELL - 1) / HOLE_CELL;
  ROLLED for (int y = 0; y < rows; ++y) {
    ROLLED for (int x = 0; x < columns; ++x)
      visit((int*)address(map, tile.batch, tile.z, top + y, left + x));
  }
}

DEVICE bool may_have_holes(const Tile& tile, const Array& map) {
  int found = 0;
  for_each_hole_cell(tile, map, [&](const int* flag) INLINE { found |= *flag; });
  return found;
}
