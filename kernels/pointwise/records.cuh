// Statistics lie in arrays that have a record for each plane, and strides of 0 along y and x.
#pragma once
#include "../runtime/own_pixels.cuh"

template <class T>
DEVICE T* record_of(const Tile& tile, const Array& records) {
  return (T*)address(records, tile.batch, tile.z, 0, 0);
}

// Numbers the tiles of a plane, for a record that has a part for each.
DEVICE Offset part_of(const Tile& tile, const Grid& grid) {
  return tile.y / grid.tile_height * grid.tiles_across + tile.x / grid.tile_width;
}
