// The part of a tile that is worth computing, and the window and stages over it.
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

// The window of a kernel without a halo.
DEVICE Window own_window(const Tile& tile) {
  const Region region = region_of(tile);
  return {0, 0, 0, region.rows, region.columns};
}

// The same window in a larger source, where the launch begins at (args.z, args.y, args.x).
// `args.starts_at_left` lets a specialised instance know that x is 0, and so aligned.
template <class Arguments>
DEVICE Window own_window(const Tile& tile, const Arguments& args) {
  const Window own = own_window(tile);
  return {args.z, args.y, args.starts_at_left ? 0 : int(args.x), own.height, own.width};
}

// A stage over the Lanes of that window.
template <class Real, class Body>
DEVICE void stage_own(const Tile& tile, Body body) {
  const Window own = own_window(tile);
  stage<Real>(own.height, own.width, body);
}

// A stage over single pixels, which leaves out those beyond the image.
template <class Body>
DEVICE void stage_own_pixels(const Tile& tile, Body body) {
  const Window own = own_window(tile);
  const int rows = tile.rows, columns = tile.columns;
  stage_pixels(own.height, own.width, [&](int y, int x) INLINE {
    if (!SPECIALISED || (y < rows && x < columns)) body(y, x);
  });
}
