// A coarse map of an image's holes, by which a tile that has none is skipped unread.
#pragma once
#include "../runtime/math.cuh"
#include "../runtime/order.cuh"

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

// Cuts a CPU's tile down to the rows and the Lanes in which `pixels` has a hole, and returns those
// pixels. The tile is left without rows if there is none. A GPU's tile keeps its shape.
template <class Real>
DEVICE Plane<Real> shrink_to_holes([[maybe_unused]] Tile& tile, Plane<Real> pixels) {
#ifdef __CUDACC__
  return pixels;
#else
  int top = tile.height, left = tile.width, bottom = 0, right = 0;
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    if (!any(pixels(y, x) != pixels(y, x))) return;
    top = min_of(top, y), bottom = y + 1;
    left = min_of(left, x), right = greater(right, x + LANES<Real>);
  });
  tile.y += top, tile.height = tile.rows = greater(bottom - top, 0);
  tile.x += left, tile.width = right - left, tile.columns = min_of(tile.columns, right) - left;
  return pixels.from(top, left);
#endif
}
