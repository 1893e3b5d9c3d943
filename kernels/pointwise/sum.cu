// Sums and counts the valid pixels of each tile. Adding the tiles up afterwards, in a fixed
// order, gives the same bits on every run, as atomic additions would not.
#include "../runtime/region.cuh"

struct TileTotals {
  Grid grid;
  Source source;
  Target sums, counts;  // doubles, one for each tile
  Slot values;
};

template <class Real>
DEVICE void tile_totals(Tile& tile, const TileTotals& args) {
  using V = Lanes<Real>;
  constexpr Real UNIT = 4096;  // more than a tile has rows, so that no column's sum overflows
  const Plane<Real> values = tile.plane<Real>(args.values);
  fetch(tile, args.source, {0, 0, 0, region_of(tile).rows, tile.width}, values);
  stage<Real>(1, tile.columns, [&](int, int x) INLINE {  // leaves the columns' totals in two rows
    V sum = {}, count = {};
    for (int y = 0; y < tile.rows; ++y) {
      const V value = values(y, x);
      sum += value == value ? value * (1 / UNIT) : V{},
          count += value == value ? splat<Real>(1) : V{};
    }
    values.set(0, x, sum), values.set(1, x, count);
  });
  stage_pixels(2, 1, [&](int row, int) INLINE {
    double total = 0;
    for (int x = 0; x < tile.columns; ++x) total += *values.at(row, x);
    const Array& totals = row ? args.counts.pixels : args.sums.pixels;
    const Offset down = tile.y / args.grid.tile_height, across = tile.x / args.grid.tile_width;
    *(double*)address(totals, tile.batch, tile.z, down, across) = row ? total : total * UNIT;
  });
}

KERNEL(tile_totals, TileTotals, float)
KERNEL(tile_totals, TileTotals, double)
