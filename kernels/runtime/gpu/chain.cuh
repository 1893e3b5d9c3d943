// Runs a link of a chain on a GPU. A chain is always specialised, and so that the shape of a region
// is known, no edge of the image cuts it short.
#pragma once

template <int FIRST, int... OTHERS>
constexpr int LEAST = FIRST;
template <int FIRST, int SECOND, int... OTHERS>
constexpr int LEAST<FIRST, SECOND, OTHERS...> = LEAST<(FIRST < SECOND ? FIRST : SECOND), OTHERS...>;

// A side of a region, cut into equal parts that fit a link's tile. The last may overlap another.
struct Cut {
  int length, count, part;

  DEVICE Cut(int length, int most, int run)
      : length(length),
        count((length + most - 1) / most),
        part(count > 1 ? round_up((length + count - 1) / count, run) : length) {}

  DEVICE int start(int index) const { return count > 1 ? min_of(index * part, length - part) : 0; }
};

// Covers a link's region with its own tiles, and calls function(tile) for each.
template <class Real, class Function>
DEVICE void run_link(const Tile& core, const Grid& whole, const Link& link, const Grid& grid,
                     Function function) {
  const Cut down(core.most_rows + 2 * link.reach_y, grid.tile_height, RUN_HEIGHT);
  const Cut across(core.most_columns + 2 * link.reach_x, grid.tile_width, RUN_WIDTH<Real>);
  const unsigned plane = core.batch * unsigned(whole.depth) + core.z, depth = grid.depth;
  const int batch = plane / depth, z = plane % depth;
  ROLLED for (int i = 0; i < down.count * across.count; ++i) {
    const int top = down.start(i / across.count) - link.reach_y;
    const int left = across.start(i % across.count) - link.reach_x;
    const Offset y = core.y + top, x = core.x + left;
    const int rows = link.writes_memory ? min_of(core.rows - top, down.part) : down.part;
    const int columns = link.writes_memory ? min_of(core.columns - left, across.part) : across.part;
    if (rows <= 0 || columns <= 0) continue;
    const InChain in_chain{top,
                           left,
                           down.length - down.part - link.reach_y,
                           across.length - across.part - link.reach_x,
                           core.most_rows,
                           core.most_columns,
                           (link.reach_x | across.length) % QUAD != 0};
    Tile tile{link.regroups ? batch : core.batch,
              link.regroups ? z : core.z,
              y,
              x,
              round_up(down.part, RUN_HEIGHT),
              round_up(across.part, RUN_WIDTH<Real>),
              rows,
              columns,
              down.part,
              across.part,
              in_chain};
    function(tile);
  }
}

// Python writes an entry point from these (see gpufilt/backends/cuda/chains.py). The Chain is the
// constant KNOWN, and the links' arguments are LINK0, LINK1 and so on. The head ends with several
// limits to the blocks of a multiprocessor.
#define CHAIN_KERNEL(name, BYTES, ...)                                        \
  extern "C" __global__ void __launch_bounds__(THREADS, (LEAST<__VA_ARGS__>)) \
      name(const __grid_constant__ Parameters<BYTES>)
#define RUN_LINK(function, Real, core, INDEX)                            \
  run_link<Real>(core, KNOWN.grid, KNOWN.links[INDEX], LINK##INDEX.grid, \
                 [](Tile& tile) INLINE { function<Real>(tile, LINK##INDEX); })
