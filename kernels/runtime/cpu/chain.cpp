// Runs a chain on a CPU.
#include "../chain.cuh"

namespace {

template <class T>
const T& member_at(const Chain& chain, int offset) {
  return *(const T*)((const char*)&chain + offset);
}

// Covers a link's region with its own tiles.
template <class Real>
void run_link(Tile& tile, const Grid& whole, const Link& link, const Grid& grid) {
  const Offset plane = tile.core.batch * whole.depth + tile.core.z;
  tile.batch = plane / grid.depth, tile.z = plane % grid.depth;
  const Stretch down = tile.rows_within(link.reach_y, grid.height);
  const Stretch across = tile.columns_within(link.reach_x, grid.width);
  for (tile.y = down.start; tile.y < down.end; tile.y += grid.tile_height) {
    for (tile.x = across.start; tile.x < across.end; tile.x += grid.tile_width) {
      tile.rows = min_of<Offset>(down.end - tile.y, grid.tile_height);
      tile.columns = min_of<Offset>(across.end - tile.x, grid.tile_width);
      tile.height = round_up(tile.rows, RUN_HEIGHT);
      tile.width = round_up(tile.columns, RUN_WIDTH<Real>);
      ((LinkFunction)link.tile_function)(tile, &grid);
    }
  }
}

template <class Real>
void run_links(unsigned index, int worker, char* scratch, const void* erased) {
  const Chain& chain = *(const Chain*)erased;
  Tile tile{{}, worker, scratch};
  locate_tile<Real>(chain.grid, index, tile);
  tile.core = tile;
  canvas<Real>(tile, member_at<Target>(chain, chain.target_at), {});  // starts to prefetch it
  for (int i = 0; i < chain.count; ++i)
    run_link<Real>(tile, chain.grid, chain.links[i],
                   member_at<Grid>(chain, chain.links[i].arguments_at));
}

}  // namespace

#define CHAIN(Real)                                                    \
  EXPORT int chain_##Real##_argument_bytes() { return sizeof(Chain); } \
  EXPORT bool chain_##Real(const Chain* chain, int threads) {          \
    return run_tiles(chain->grid, run_links<Real>, chain, threads);    \
  }

CHAIN(float)
CHAIN(double)
