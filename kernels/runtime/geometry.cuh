// Tiles, the windows that they read, and the planes of scratch that they work in.
#pragma once
#include "arguments.cuh"

// The registers that a GPU thread may use, for the kernel that takes these arguments. 64 allow half
// occupancy; a kernel that is bound by arithmetic does better with more than with spills.
template <class Arguments>
constexpr int REGISTERS = 64;

// Whether the kernel that takes these arguments can be a link of a chain (see chain.cuh). It must
// reach images through the layer alone, and accept a tile at any position, even outside the image.
template <class Arguments>
constexpr bool CHAINS = false;

enum class Axis { Y, X };

// A tile is a whole number of runs (see slide.cuh), so no stage has a ragged end. `rows` and
// `columns` are the part of it that lies inside the image.
struct Extent {
  int batch, z;
  Offset y, x;
  int height, width;
  int rows, columns;
};

// A region of the source, measured from the tile's corner.
struct Window {
  int z, y, x;
  int height, width;
};

template <class Real>
constexpr int RUN_WIDTH = RUN_VECTORS * LANES<Real>;

template <class T>
DEVICE T min_of(T a, T b) {
  return a < b ? a : b;
}

DEVICE int round_up(int value, int multiple) {
  return (value + multiple - 1) / multiple * multiple;
}

template <class Real>
DEVICE void locate_tile(const Grid& grid, unsigned index, Extent& tile) {
  unsigned across = grid.tiles_across, down = grid.tiles_down;
  unsigned band = index / across, plane = band / down;
  tile.batch = plane / unsigned(grid.depth);
  tile.z = plane % unsigned(grid.depth);
  tile.y = Offset(band % down) * grid.tile_height;
  tile.x = Offset(index % across) * grid.tile_width;
  tile.rows = int(min_of<Offset>(grid.height - tile.y, grid.tile_height));
  tile.columns = int(min_of<Offset>(grid.width - tile.x, grid.tile_width));
  tile.height = round_up(tile.rows, RUN_HEIGHT);
  tile.width = round_up(tile.columns, RUN_WIDTH<Real>);
}

template <class Real>
struct Plane {
  Real* data;
  int stride;

  DEVICE Real* at(int y, int x) const { return data + y * stride + x; }
  DEVICE Plane from(int y, int x) const { return {at(y, x), stride}; }
  DEVICE Lanes<Real> operator()(int y, int x) const { return load(at(y, x)); }
  DEVICE void set(int y, int x, Lanes<Real> value) const { store(at(y, x), value); }
};
