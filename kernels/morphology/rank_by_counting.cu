// Rank filters and trimmed means of any window. The value of a rank is found by bisection: each
// pass over the window counts the pixels up to a pivot. NaN fails every comparison, so missing
// pixels are never counted.
#include "kept_ranks.cuh"

struct RankByCounting {
  Grid grid;
  Neighbourhood around;
  Target target;
  Spans spans;
  int cells;
  const KeptRanks* kept;  // for each number of valid pixels
  bool averages;          // whether more than one rank is ever kept
  bool in_integers;
  Slot result;
};

// Halving alone would take hundreds of passes to pin down a float.
constexpr int HALVINGS_BETWEEN_SNAPS = 5;

// The windows of one vector of pixels.
template <class T>
struct Neighbours {
  using V = Lanes<T>;
  Plane<T> window;
  Spans spans;

  template <class Body>
  DEVICE void each(Body body) const {
    for_each_cell<4>(spans, window.stride, [&](Offset at) INLINE { body(load(window.data + at)); });
  }

  DEVICE Tallies<T> count_up_to(V pivot) const {
    Tallies<T> count = {};
    each([&](V value) INLINE { count_if(count, value <= pivot); });
    return count;
  }

  // Moves both bounds inwards, to the nearest values that occur in the window.
  DEVICE void snap(V& low, V& high) const {
    const V top = splat(top_value<T>()), bottom = splat(bottom_value<T>());
    V new_low = top, new_high = bottom;
    each([&](V value) INLINE {
      new_low = minimum(value >= low ? value : top, new_low);
      new_high = maximum(value <= high ? value : bottom, new_high);
    });
    low = new_low, high = new_high;
  }

  // Narrows the bounds to the half that holds the value of this rank.
  DEVICE void halve(V& low, V& high, Tallies<T> rank) const {
    V pivot, above;
    if constexpr (IS_REAL<T>) {
      const V middle = low * T(0.5) + high * T(0.5);
      const auto has_room = (middle > low) & (middle < high);
      pivot = has_room ? middle : low, above = has_room ? middle : high;
    } else {
      pivot = (low & high) + ((low ^ high) >> 1), above = pivot + 1;
    }
    const auto is_lower = count_up_to(pivot) > rank;
    low = is_lower ? low : above, high = is_lower ? pivot : high;
  }

  DEVICE V of_rank(Tallies<T> rank, Tallies<T> valid) const {
    V low = splat(bottom_value<T>()), high = splat(top_value<T>());
    snap(low, high);
    high = rank == 0 ? low : high;
    low = rank == valid - 1 ? high : low;
    for (int pass = 1; any(low < high); ++pass) {
      if (!IS_REAL<T> || pass % (HALVINGS_BETWEEN_SNAPS + 1))
        halve(low, high, rank);
      else
        snap(low, high);
    }
    return low;
  }
};

template <class T>
OUTLINED void search_windows(Tile& tile, const RankByCounting& args, Plane<T> window,
                             bool has_missing, Plane<T> result) {
  using V = Lanes<T>;
  const Plane<T> centres = centres_of(window, args.around);
  const KeptRanks* kept = args.kept;
  stage<T>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const V centre = centres(y, x);
    if (!any(centre == centre)) return result.set(y, x, centre);
    const Neighbours<T> pixels{window.from(y, x), args.spans};
    const auto valid = has_missing ? pixels.count_up_to(splat(top_value<T>()))
                                   : for_each_lane<Tallies<T>>(
                                         Tallies<T>{}, [&](int) INLINE { return args.cells; });
    auto of_rank = [&](auto rank_among) INLINE {
      return pixels.of_rank(for_each_lane<Tallies<T>>(valid, rank_among), valid);
    };

    V found = of_rank([=](int n) INLINE { return kept[n].first; });
    if constexpr (IS_REAL<T>) {
      if (args.averages) {
        const V last = of_rank([=](int n) INLINE { return kept[n].last; });
        found = mean_of_kept(pixels.window, args.spans, kept, valid, found, last);
      }
    }
    result.set(y, x, (centre == centre) & (valid > 0) ? found : centre);
  });
}

template <class T>
DEVICE void emit_ranks(Tile& tile, const RankByCounting& args, Plane<T> window, bool has_missing) {
  const Plane<T> result = canvas<T>(tile, args.target, args.result);
  search_windows(tile, args, window, has_missing, result);
  emit(tile, result, args.target);
}

template <class Real>
DEVICE void rank_by_counting(Tile& tile, const RankByCounting& args) {
  const Neighbourhood& around = args.around;
  if (around.padded.data)
    return emit_ranks(tile, args, padded_neighbourhood<Real>(tile, around), true);

  auto as_integers = [&](auto zero) INLINE {
    using T = decltype(zero);
    if (fetch_neighbourhood<T>(tile, around, {zero})) return false;
    return emit_ranks(tile, args, tile.plane<T>(around.slot), false), true;
  };
  if (args.in_integers && in_short_integers<Real, true>(args.target.type, as_integers)) return;
  const bool has_missing = fetch_neighbourhood<Real>(tile, around);
  emit_ranks(tile, args, tile.plane<Real>(around.slot), has_missing);
}

template <>
constexpr bool CHAINS<RankByCounting> = true;

KERNEL(rank_by_counting, RankByCounting, float)
KERNEL(rank_by_counting, RankByCounting, double)
