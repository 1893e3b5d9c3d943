// Draws the map of holes.cuh.
#include "holes.cuh"
#include "stencils.cuh"

struct InpaintMap {
  Grid grid;
  Source source;
  Array map;  // starts as zeros
  Slot values;
};

template <class Real>
DEVICE void inpaint_map(Tile& tile, const InpaintMap& args) {
  trim<Real>(tile);
  if (fetch(tile, args.source, {0, 0, 0, tile.height, tile.width}, tile.plane<Real>(args.values)))
    for_each_hole_cell(tile, args.map, [](int* flag) INLINE { raise_flag(flag); });
}

KERNEL(inpaint_map, InpaintMap, float)
KERNEL(inpaint_map, InpaintMap, double)
