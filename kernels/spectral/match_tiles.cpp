// Matches a template on a CPU, with a block of overlap-save for each tile. Neither the template nor
// the image may have holes.
#include "match_tiles.cuh"

#include "../runtime/cpu/correlate_block.h"
#include "../runtime/cpu/rows_in_lanes.h"
#include "coefficient.cuh"

namespace {

template <class V>
struct Spread {
  V mean, variation;
};

// Merges each `runs` neighbours into a window, by the method of window_moments.cu. run(i) returns
// the spread of `pixels` pixels, and keep(i, spread) takes that of a window. Each of the arrays
// needs room for `runs` vectors.
template <class Real, class Run, class Keep>
DEVICE void merge(int windows, int runs, Real pixels, Lanes<Real>* sums, Lanes<Real>* squares,
                  Run run, Keep keep) {
  using V = Lanes<Real>;
  const Real share = Real(1) / runs;
  for (int first = 0; first < windows; first += runs) {
    const V origin = run(first + runs - 1).mean;  // it lies in all of these windows
    V sum = {}, square = {};
    auto add = [&](Spread<V> next) INLINE {
      const V step = next.mean - origin;
      sum += step, square += pixels * step * step + next.variation;
    };
    for (int i = runs - 1; i >= 0; --i) add(run(first + i)), sums[i] = sum, squares[i] = square;
    sum = square = V{};
    for (int i = 0; i < min_of(runs, windows - first); ++i) {
      if (i) add(run(first + runs + i - 1));
      const V total = sums[i] + sum, shift = total * share;
      keep(first + i, Spread<V>{origin + shift, squares[i] + square - pixels * total * shift});
    }
  }
}

template <class Real>
void match_tiles(Tile& tile, const MatchTiles& args) {
  using V = Lanes<Real>;
  const Plane<Real> block = fetch_block<Real>(tile, args.source, args.block);
  const Plane<Real> means = tile.plane<Real>(args.means), lines = tile.plane<Real>(args.lines);
  const Plane<Real> variations = tile.plane<Real>(args.variations);
  const int height = args.block.rows.grid.height, width = args.block.rows.grid.width;
  const int taps_y = args.block.taps_y, taps_x = args.block.taps_x;
  V *const sums = (V*)lines.at(0, 0), *const squares = (V*)lines.at(1, 0);
  V *const pixels = (V*)lines.at(2, 0), *const line_variations = (V*)lines.at(3, 0);

  // A block that is one period of the border has no halo, and its windows wrap round.
  const int rows = min_of(tile.rows + taps_y - 1, height);
  for (int y = 0; y < rows; y += LANES<Real>) {
    auto in_lanes = [=](Plane<Real> plane) { return RowsInLanes(plane.from(y, 0), rows - y); };
    in_lanes(block).read(pixels, width);
    for (int x = width; x < tile.columns + taps_x - 1; ++x) pixels[x] = pixels[x - width];
    merge<Real>(  // a mean takes the place of a pixel that no later window holds
        tile.columns, taps_x, 1, sums, squares,
        [=](int x) INLINE { return Spread<V>{pixels[x], V{}}; },
        [=](int x, Spread<V> it)
            INLINE { pixels[x] = it.mean, line_variations[x] = it.variation; });
    in_lanes(means).write(pixels, tile.columns);
    in_lanes(variations).write(line_variations, tile.columns);
  }

  correlate_block(tile, block, args.block);

  const V count = splat<Real>(taps_y * taps_x);
  for (int x = 0; x < tile.columns; x += LANES<Real>) {
    merge<Real>(
        tile.rows, taps_y, taps_x, sums, squares,
        [=](int y) INLINE {
          if (y >= height) y -= height;
          return Spread<V>{means(y, x), variations(y, x)};
        },
        [=](int y, Spread<V> it) INLINE {
          block.set(y, x, coefficient(it.mean, count, it.mean, block(y, x), it.variation));
        });
  }
  emit(tile, block, args.target);
}

}  // namespace

KERNEL(match_tiles, MatchTiles, double)
