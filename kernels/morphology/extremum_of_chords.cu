// Takes the minimum or maximum of any footprint, at a cost that grows with its height.
//
// A chord is a run of cells in a row. The extrema of ever longer stretches are taken at every
// place, and each chord is covered with a few of the longest that fit into it (E. Urbach and M.
// Wilkinson, Efficient 2-D grayscale morphological transformations with arbitrary flat structuring
// elements). A footprint that is too large for scratch, or that has several slices, is taken in
// pieces.
#include "../runtime/neighbourhood.cuh"
#include "stretches.cuh"

// Where a piece begins in the footprint, and its entries in the list of stretches. Those of
// `lengths[i]` run from `starts[i]` up to `starts[i + 1]`.
struct FootprintPiece {
  int z, y, x;
  int starts[9];
};

// Where a stretch begins in its piece.
struct StretchPlace {
  int row, column;
};

struct ExtremumOfChords {
  Grid grid;
  Neighbourhood around;  // it has the shape of a piece, and the centre of the footprint
  Target target;
  bool is_maximum;
  bool in_integers;
  bool is_whole;  // there is one piece
  Index piece_count;
  const FootprintPiece* pieces;
  const StretchPlace* stretches;
  int length_count;
  int lengths[8];  // the first is 1
  Slot spare, result;
};

// Takes these stretches into the result, which the first of all begins.
template <bool MAXIMUM, class T>
OUTLINED void take_stretches(Tile& tile, const StretchPlace* places, int first, int end,
                             Plane<T> from, Plane<T> result) {
  stage_runs<Axis::Y, T>(tile, tile.height, tile.width, [=](int top, int left) INLINE {
    Lanes<T> best[RUN_HEIGHT][RUN_BREADTH];
    auto each = [&](auto body) INLINE {
      UNROLL for (int y = 0; y < RUN_HEIGHT; ++y) UNROLL
        for (int i = 0; i < RUN_BREADTH; ++i) body(best[y][i], y, i * LANES<T>);
    };
    auto stretch = [&](int i)
                       INLINE { return from.from(top + places[i].row, left + places[i].column); };
    const Plane<T> place = result.from(top, left), start = first ? place : stretch(0);
    each([&](Lanes<T>& it, int y, int x) INLINE { it = start(y, x); });
    ROLLED for (int i = first ? first : 1; i < end; ++i) {
      const Plane<T> next = stretch(i);
      each([&](Lanes<T>& it, int y, int x) INLINE { it = better<MAXIMUM>(it, next(y, x)); });
    }
    each([&](Lanes<T>& it, int y, int x) INLINE { place.set(y, x, it); });
  });
}

// Writes the extrema, for which a missing pixel counts as `if_missing`. Returns whether it met one.
// In integers it then gives up.
template <bool MAXIMUM, class T>
DEVICE bool take_pieces(Tile& tile, const ExtremumOfChords& args, T if_missing, Plane<T> result) {
  const Neighbourhood& around = args.around;
  const int height = tile.height + around.height - 1, width = tile.width + around.width - 1;
  bool met_missing = false;
  const int piece_count = args.is_whole ? 1 : int(args.piece_count);
  ROLLED for (int i = 0; i < piece_count; ++i) {
    const FootprintPiece& piece = args.pieces[i];
    Window window{-around.z, -around.y, -around.x, height, width};
    if (!args.is_whole) window.z += piece.z, window.y += piece.y, window.x += piece.x;
    Plane<T> used = tile.plane<T>(around.slot), unused = tile.plane<T>(args.spare);
    met_missing |= fetch(tile, around.source, window, used, {if_missing});
    if (!IS_REAL<T> && met_missing) break;
    for_each_known<MAX_JOINS + 1>(args.length_count, [&](int level) INLINE {
      if (level > 0) {
        const int length = args.lengths[level - 1], longer = args.lengths[level];
        const Plane<T> joined = unused;
        join_stretches<MAXIMUM>(tile, used, joined, height, width - longer + 1, length,
                                longer - length);
        unused = used, used = joined;
      }
      if (const int first = piece.starts[level], end = piece.starts[level + 1]; first < end)
        take_stretches<MAXIMUM>(tile, args.stretches, first, end, used, result);
    });
  }
  return met_missing;
}

template <class Real>
DEVICE void extremum_of_chords(Tile& tile, const ExtremumOfChords& args) {
  auto take = [&](auto if_missing, auto result) INLINE {
    return args.is_maximum ? take_pieces<true>(tile, args, if_missing, result)
                           : take_pieces<false>(tile, args, if_missing, result);
  };
  auto as_integers = [&](auto zero) INLINE {
    const auto result = canvas<decltype(zero)>(tile, args.target, args.result);
    return !take(zero, result) && (emit(tile, result, args.target), true);
  };
  if (args.in_integers && in_short_integers<Real>(args.target.type, as_integers)) return;

  const Real identity = args.is_maximum ? bottom_value<Real>() : top_value<Real>();
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  if (take(identity, result)) {  // a missing centre stays, as does one that has no valid pixel
    const Plane<Real> centres = tile.plane<Real>(args.spare);
    fetch(tile, args.around.source, {0, 0, 0, tile.height, tile.width}, centres);
    stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
      const Lanes<Real> centre = centres(y, x), found = result(y, x);
      result.set(y, x, (centre == centre) & (found != identity) ? found : centre);
    });
  }
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<ExtremumOfChords> = true;

KERNEL(extremum_of_chords, ExtremumOfChords, float)
KERNEL(extremum_of_chords, ExtremumOfChords, double)
