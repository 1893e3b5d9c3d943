// Takes the minimum or maximum of a rectangle, at a cost that barely grows with its sides.
#include "../runtime/neighbourhood.cuh"
#include "stretches.cuh"

struct Extremum {
  Grid grid;
  Neighbourhood around;
  Target target;
  Source missing_in;  // the result is missing where this is; only the last launch has it
  bool is_maximum;
  bool in_integers;
  Slot spare;
};

// Takes the extrema along y by van Herk's method, which cuts the rows into blocks as high as the
// window. Each window is then the end of one block and the start of the next, and running extrema
// give both.
template <bool MAXIMUM, class T>
OUTLINED void run_down(Tile& tile, Plane<T> from, Plane<T> to, int width, int size) {
  const int height = tile.height;
  stage<T>((height + size - 1) / size, width, [=](int block, int x) INLINE {
    const int top = block * size, end = min_of(top + size, height);
    Lanes<T> best = from(top + size - 1, x);
    for (int y = top + size - 2; y >= end; --y) best = better<MAXIMUM>(from(y, x), best);
    for (int y = end - 1; y >= top; --y) to.set(y, x, best = better<MAXIMUM>(from(y, x), best));
    best = from(top + size - 1, x);
    for (int y = top + 1; y < end; ++y) {
      best = better<MAXIMUM>(from(y + size - 1, x), best);
      to.set(y, x, better<MAXIMUM>(to(y, x), best));
    }
  });
}

// Takes the extrema of a small square in one stage. The results of a run share those of its rows.
template <bool MAXIMUM, int SIDE, class T>
OUTLINED void square_extrema(Tile& tile, Plane<T> from, Plane<T> to) {
  stage_runs<Axis::Y, T>(tile, tile.height, tile.width, [=](int top, int left) INLINE {
    UNROLL for (int x = 0; x < RUN_BREADTH * LANES<T>; x += LANES<T>) {
      Lanes<T> rows[RUN_HEIGHT + SIDE - 1];
      UNROLL for (int y = 0; y < RUN_HEIGHT + SIDE - 1; ++y) {
        const T* row = from.at(top + y, left) + x;
        rows[y] = load(row);
        UNROLL for (int i = 1; i < SIDE; ++i)
          rows[y] = better<MAXIMUM>(rows[y], load(row + i));
      }
      UNROLL for (int y = 0; y < RUN_HEIGHT; y += 2) {
        Lanes<T> shared = rows[y + 1];
        UNROLL for (int i = 2; i < SIDE; ++i)
          shared = better<MAXIMUM>(shared, rows[y + i]);
        to.set(top + y, left + x, better<MAXIMUM>(shared, rows[y]));
        to.set(top + y + 1, left + x, better<MAXIMUM>(shared, rows[y + SIDE]));
      }
    }
  });
}

// Calls join(length, longer) for each of the stages that lead from single values to a whole side.
template <class Join>
DEVICE void for_each_join(int side, Join join) {
  int length = 1;
  for_each_known<MAX_JOINS>(MAX_JOINS, [&](int) INLINE {
    if (length < side) join(length, min_of(STRETCHES * length, side));
    length *= STRETCHES;
  });
}

// Returns the extrema of the fetched neighbourhood. The stages alternate between two planes of
// scratch, and leave one of them `unused`.
template <bool MAXIMUM, class T>
DEVICE Plane<T> extrema(Tile& tile, const Extremum& args, Slot& unused) {
  const int rows = args.around.height, columns = args.around.width;
  const Plane<T> image = canvas<T>(tile, args.target, args.spare);
  const bool is_in_scratch = image.data == tile.plane<T>(args.spare).data;
  Slot used = args.around.slot;
  unused = args.spare;
  Plane<T> result = tile.plane<T>(used);
  auto advance = [&](bool is_last, auto pass) INLINE {
    const Plane<T> to = is_last && !is_in_scratch ? image : tile.plane<T>(unused);
    pass(result, to);
    const Slot filled = unused;
    result = to, unused = used, used = filled;
  };

  if (rows == columns && (rows == 3 || rows == 5)) {
    advance(true, [&](Plane<T> from, Plane<T> to) INLINE {
      rows == 3 ? square_extrema<MAXIMUM, 3>(tile, from, to)
                : square_extrema<MAXIMUM, 5>(tile, from, to);
    });
    return result;
  }

  const int width = tile.width + columns - 1;
  if (LANES<T> > 1 && rows > STRETCHES) {
    advance(columns == 1, [&](Plane<T> from, Plane<T> to)
                              INLINE { run_down<MAXIMUM>(tile, from, to, width, rows); });
  } else {
    for_each_join(rows, [&](int length, int longer) INLINE {
      advance(longer == rows && columns == 1, [&](Plane<T> from, Plane<T> to) INLINE {
        join_stretches<MAXIMUM>(tile, from, to, tile.height + rows - longer, width,
                                length * from.stride, (longer - length) * from.stride);
      });
    });
  }
  for_each_join(columns, [&](int length, int longer) INLINE {
    advance(longer == columns, [&](Plane<T> from, Plane<T> to) INLINE {
      join_stretches<MAXIMUM>(tile, from, to, tile.height, tile.width + columns - longer, length,
                              longer - length);
    });
  });
  return result;
}

template <class T>
DEVICE Plane<T> extrema(Tile& tile, const Extremum& args, Slot& unused) {
  return args.is_maximum ? extrema<true, T>(tile, args, unused)
                         : extrema<false, T>(tile, args, unused);
}

template <class Real>
DEVICE void extremum(Tile& tile, const Extremum& args) {
  Slot unused;
  auto as_integers = [&](auto zero) INLINE {
    using T = decltype(zero);
    if (fetch_neighbourhood<T>(tile, args.around, {zero})) return false;
    return emit(tile, extrema<T>(tile, args, unused), args.target), true;
  };
  if (args.in_integers && in_short_integers<Real>(args.target.type, as_integers)) return;

  // A window without a valid pixel gives this infinity, which the next launch reads as missing.
  const Real identity = args.is_maximum ? bottom_value<Real>() : top_value<Real>();
  const bool met_missing = fetch_neighbourhood<Real>(tile, args.around, {identity});
  const Plane<Real> result = extrema<Real>(tile, args, unused);
  const Source &source = args.around.source, &missing_in = args.missing_in;
  if (missing_in.pixels.data && (met_missing || missing_in.pixels.data != source.pixels.data)) {
    const Plane<Real> centres = tile.plane<Real>(unused);
    fetch(tile, missing_in, {0, 0, 0, tile.height, tile.width}, centres);
    stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
      const Lanes<Real> centre = centres(y, x);
      result.set(y, x, centre == centre ? result(y, x) : centre);
    });
  }
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<Extremum> = true;

KERNEL(extremum, Extremum, float)
KERNEL(extremum, Extremum, double)
