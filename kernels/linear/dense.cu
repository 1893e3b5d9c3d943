// Correlation with any mask of up to three axes. A mask too large for scratch is taken in chunks.
#include "../runtime/slide.cuh"
#include "normalised.cuh"

struct Dense {
  Grid grid;
  Linear linear;
  int taps_z;
  Index taps_y, taps_x;  // a mask may be as large as its image
  int chunk_y, chunk_x;
  bool is_one_chunk;  // then the chunk tells a specialised instance the mask's shape
  bool slides_down;   // the weights are stored as (z, x, y) if so, else as (z, y, x)
  Slot window;
  Weights weights;
};

template <>
constexpr int REGISTERS<Dense> = 80;

// Adds `lines` lines of taps, which lie `pitch` weights apart, to the result. If their COUNT
// is known, a run takes all of a line at once.
template <Axis AXIS, int COUNT = 0, class Real>
OUTLINED void add_chunk(Tile& tile, Plane<Real> window, Plane<Real> result, Taps taps, int lines,
                        int pitch, bool is_first) {
  stage_runs<AXIS, Real>(tile, tile.height, tile.width, [&](int y, int x) INLINE {
    Run<AXIS, Real> run;
    ROLLED for (int line = 0; line < lines; ++line) {
      const Plane<Real> from =
          AXIS == Axis::Y ? window.from(y, x + line) : window.from(y + line, x);
      const Taps own{taps.weights, taps.first + line * pitch, COUNT ? COUNT : taps.count};
      if constexpr (COUNT > 0)
        run.template add<COUNT>(from, own);
      else
        run.add(from, own);
    }
    if (!is_first) run.resume(result.from(y, x));
    run.save(result.from(y, x));
  });
}

// A CPU has no specialised instances, so the smallest masks get code of their own there.
template <int COUNT = 3, class Real>
DEVICE void add_down(Tile& tile, Plane<Real> window, Plane<Real> result, Taps taps, int lines,
                     int pitch, bool is_first) {
  constexpr int MOST_KNOWN = LANES<Real> > 1 ? 7 : 0;
  if constexpr (COUNT > MOST_KNOWN)
    add_chunk<Axis::Y>(tile, window, result, taps, lines, pitch, is_first);
  else if (taps.count == COUNT)
    add_chunk<Axis::Y, COUNT>(tile, window, result, taps, lines, pitch, is_first);
  else
    add_down<COUNT + 2>(tile, window, result, taps, lines, pitch, is_first);
}

template <class Real>
DEVICE void dense(Tile& tile, const Dense& args) {
  const bool is_known = SPECIALISED && args.is_one_chunk;
  const int taps_y = is_known ? args.chunk_y : args.taps_y;
  const int taps_x = is_known ? args.chunk_x : args.taps_x;
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    const Plane<Real> pixels = tile.plane<Real>(args.window);
    bool has_missing = false;
    for (int z = 0; z < args.taps_z; ++z)
      for (int y = 0; y < taps_y; y += args.chunk_y)
        for (int x = 0; x < taps_x; x += args.chunk_x) {
          const int rows = min_of(taps_y - y, args.chunk_y);
          const int columns = min_of(taps_x - x, args.chunk_x);
          const Window window{z - args.taps_z / 2, y - taps_y / 2, x - taps_x / 2,
                              tile.height + rows - 1, tile.width + columns - 1};
          has_missing |= fetch(tile, args.linear.source, window, pixels, reading_for<Real>(term));

          const int first = first_weight(args.linear, term) + z * taps_y * taps_x;
          const bool is_first = z + y + x == 0;
          if (args.slides_down) {
            const Taps taps{args.weights, first + x * taps_y + y, rows};
            add_down(tile, pixels, result, taps, columns, taps_y, is_first);
          } else {
            const Taps taps{args.weights, first + y * taps_x + x, columns};
            add_chunk<Axis::X>(tile, pixels, result, taps, rows, taps_x, is_first);
          }
        }
    return has_missing;
  });
}

template <>
constexpr bool CHAINS<Dense> = true;

KERNEL(dense, Dense, float)
KERNEL(dense, Dense, double)
