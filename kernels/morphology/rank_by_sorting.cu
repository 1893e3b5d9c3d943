// Rank filters and trimmed means of small windows, which are sorted in registers.
#include "../runtime/neighbourhood.cuh"
#include "square_medians.cuh"

constexpr int MAX_SORTED = 25;

struct RankBySorting {
  Grid grid;
  Neighbourhood around;
  Target target;
  int median_side;  // 3 or 5 for the median of such a square, or else 0
  bool in_integers;
  int cells;
  int offsets[25];
  float lifts[25];            // 0, or infinity for the cells that a smaller window lacks
  int first_kept, last_kept;  // the ranks that are averaged in a window without missing pixels
  // In other windows, rank i is kept if the number of valid pixels lies within these bounds.
  float min_valid[25], max_valid[25];
  Slot result;
};

template <>
constexpr int REGISTERS<RankBySorting> = 80;

// Computes the medians of a square. They are right only for windows whose pixels are all valid.
template <class T>
DEVICE void network_medians(Tile& tile, const RankBySorting& args, Plane<T> result) {
  const Plane<T> window = tile.plane<T>(args.around.slot);
  if (args.median_side == 3)
    square_medians<3>(tile, window, result);
  else
    square_medians<5>(tile, window, result);
}

// Sorts each window of a tile without missing pixels, and averages the kept ranks. A specialised
// instance knows them, and is left with the part of the network that they depend on.
template <int CELLS, class Real>
OUTLINED void sort_full_windows(Tile& tile, const RankBySorting& args, Plane<Real> result) {
  using V = Lanes<Real>;
  const Plane<Real> window = tile.plane<Real>(args.around.slot);
  const V top = splat(top_value<Real>());
  const Real count = args.last_kept - args.first_kept + 1;
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const RankBySorting& cells = afresh(args);
    Sorted<V, 1> pixels[CELLS];
    UNROLL for (int i = 0; i < CELLS; ++i)
      pixels[i] = {{i < cells.cells ? load(window.at(y, x) + cells.offsets[i]) : top}};
    const auto sorted = merge_all<CELLS>(pixels);
    V sum = {};
    UNROLL for (int i = 0; i < CELLS; ++i)
      if (i >= cells.first_kept && i <= cells.last_kept) sum += sorted.at[i];
    result.set(y, x, sum / count);
  });
}

// Does the same where pixels may be missing. They become infinite, and so sort last. Here a branch
// for each cell would spill registers, so `lifts` stands in for it.
template <int CELLS, class Real>
OUTLINED void sort_gappy_windows(Tile& tile, const RankBySorting& args, Plane<Real> result) {
  using V = Lanes<Real>;
  const Plane<Real> window = tile.plane<Real>(args.around.slot);
  const Plane<Real> centres = centres_of(window, args.around);
  const V zero = {}, one = splat<Real>(1), top = splat(top_value<Real>());
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const V centre = centres(y, x);
    if (!any(centre == centre)) return result.set(y, x, centre);
    const RankBySorting& cells = afresh(args);
    Sorted<V, 1> pixels[CELLS];
    V valid = {};
    UNROLL for (int i = 0; i < CELLS; ++i) {
      const V value = minimum(load(window.at(y, x) + cells.offsets[i]) + Real(cells.lifts[i]), top);
      valid += value < top ? one : zero, pixels[i] = {{value}};
    }
    if (cells.median_side && !any(valid < Real(CELLS))) return;  // the network was right
    const auto sorted = merge_all<CELLS>(pixels);
    V sum = {};
    Tallies<Real> kept = {};
    UNROLL for (int i = 0; i < CELLS; ++i) {
      const auto is_kept =
          (valid >= Real(cells.min_valid[i])) & (valid <= Real(cells.max_valid[i]));
      sum += is_kept ? sorted.at[i] : zero, count_if(kept, is_kept);
    }
    const V count = for_each_lane<V>(kept, [](int n) INLINE { return n; });
    const V own = centres(y, x);  // to hold it through the sort would spill registers
    result.set(y, x, (own == own) & (count > zero) ? sum / count : own);
  });
}

template <int CELLS, class Real>
DEVICE void sort_windows(Tile& tile, const RankBySorting& args, bool has_missing,
                         Plane<Real> result) {
  if (has_missing)
    sort_gappy_windows<CELLS>(tile, args, result);
  else if (!args.median_side)
    sort_full_windows<CELLS>(tile, args, result);
}

template <class Real>
DEVICE void rank_by_sorting(Tile& tile, const RankBySorting& args) {
  auto as_integers = [&](auto zero) INLINE {
    using T = decltype(zero);
    if (fetch_neighbourhood<T>(tile, args.around, {zero})) return false;
    const Plane<T> result = canvas<T>(tile, args.target, args.result);
    network_medians(tile, args, result);
    return emit(tile, result, args.target), true;
  };
  if (args.in_integers && in_short_integers<Real>(args.target.type, as_integers)) return;

  const bool has_missing = fetch_neighbourhood<Real>(tile, args.around);
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  if (args.median_side) network_medians(tile, args, result);
  if (args.cells <= 9)
    sort_windows<9>(tile, args, has_missing, result);
  else
    sort_windows<MAX_SORTED>(tile, args, has_missing, result);
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<RankBySorting> = true;

KERNEL(rank_by_sorting, RankBySorting, float)
KERNEL(rank_by_sorting, RankBySorting, double)
