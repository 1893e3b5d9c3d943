// For kernels that do so little with a pixel that memory sets their pace.
//
// A CPU takes a wide tile a few rows at a time. It then reads and writes long stretches of memory
// at an even rate, and what passes between stages stays in its nearest cache. It also reads an
// image of the working type in place. On a GPU a tile is one band, and is always fetched. Both
// offer:
//
//   each_band(tile, height, body)       body(top, band) from the top down; `band` is a Tile
//   Rolling<Real>(plane, capacity)      a plane that holds only the latest rows
//     .make_room(top, filled, end, ...) keeps rows `top` to `filled`, and has room up to `end`
//   Reader<Real>(tile, source, window)  the pixels of a tile's window, some rows at a time
//     .read(top, rows, spare, body)     body(pixels, x) for pieces, from the tile's column x on
//     .has_overlooked(sums, rows, taps) did a missing pixel get into these sums? Then read again.
//     .has_missing                      whether any that was fetched was missing
#pragma once
#include "gather.cuh"

#ifdef __CUDACC__

constexpr bool HAS_BANDS = false;

DEVICE void expect(Tile&, const Source&, Window) {}

template <class Body>
DEVICE void each_band(Tile& tile, int, Body body) {
  body(0, tile);
}

template <class Real>
class Rolling : public Plane<Real> {
 public:
  DEVICE Rolling(Plane<Real> plane, int) : Plane<Real>(plane) {}
  DEVICE void make_room(int, int, int, int) {}
};

template <class Real>
class Reader {
  Tile& tile;
  const Source& source;
  const Window window;
  const Reading<Real> reading;

 public:
  bool has_missing = false;

  DEVICE Reader(Tile& tile, const Source& source, Window window, Reading<Real> reading = {})
      : tile(tile), source(source), window(window), reading(reading) {}

  template <class Body>
  DEVICE void read(int top, int rows, Plane<Real> spare, Body body) {
    const Window part{window.z, window.y + top, window.x, rows, window.width};
    has_missing |= fetch(tile, source, part, spare, reading);
    body(spare, 0);
  }

  DEVICE bool has_overlooked(Plane<Real>, int, int) { return false; }
};

#else
#include <algorithm>
#include <climits>
#include <cstdlib>

constexpr bool HAS_BANDS = true;

// `height` is a whole number of runs.
template <class Body>
DEVICE void each_band(const Tile& tile, int height, Body body) {
  Tile band = tile;
  for (int top = 0; top < tile.height; top += height, band.y += height) {
    band.height = min_of(height, tile.height - top), band.rows = min_of(height, tile.rows - top);
    body(top, band);
  }
}

template <class Real>
class Rolling {
  const Plane<Real> plane;
  const int capacity;
  int first = 0;

 public:
  DEVICE Rolling(Plane<Real> plane, int capacity) : plane(plane), capacity(capacity) {}
  DEVICE Plane<Real> from(int y, int x) const { return plane.from(y - first, x); }

  DEVICE void make_room(int top, int filled, int end, int width) {
    if (end - first <= capacity) return;
    const Plane<Real> kept = from(top, 0), to = plane;
    stage<Real>(filled - top, width, [=](int y, int x) INLINE { to.set(y, x, kept(y, x)); });
    first = top;
  }
};

// Makes the next stages prefetch this window, in place of the one that `fetch` has guessed.
void expect(Tile& tile, const Source& source, Window window);

template <class Real>
class Reader {
  static constexpr Offset BYTES = sizeof(Real);
  static constexpr int RUN = RUN_WIDTH<Real>, FEWEST_RUNS = 4;  // that pay for a tile's split

  Tile& tile;
  const Source& source;
  const Window window;
  const Reading<Real> reading;
  int first = 0, last = 0;  // the tile's columns whose windows are read in place

  DEVICE bool is_plain() const {
    const Offset *stride = source.pixels.stride, z = tile.z + window.z;
    return source.type == (BYTES == 4 ? Type::Float32 : Type::Float64) && !source.has_nodata &&
           !source.nodata_mask.data && source.handover.storage == Storage::Memory && z >= 0 &&
           z < source.depth && stride[3] == BYTES && stride[2] % BYTES == 0 &&
           std::llabs(stride[2]) < INT_MAX / window.height;
  }

 public:
  bool has_missing = false;

  DEVICE Reader(Tile& tile, const Source& source, Window window, Reading<Real> reading = {})
      : tile(tile), source(source), window(window), reading(reading) {
    if (!reading.keeps_valid || !is_plain()) return;
    const Offset left = tile.x + window.x;
    const Offset beyond = left + window.width + LANES<Real> - source.width;  // a load may run over
    const int before = round_up(std::clamp<Offset>(-left, 0, tile.width), RUN);
    const int after = round_up(std::clamp<Offset>(beyond, 0, tile.width), RUN);
    if (before + after == 0 || tile.width - before - after >= FEWEST_RUNS * RUN)
      first = before, last = tile.width - after;
  }

  // While the body runs, `tile.width` is that of its piece. `top` counts from the window's top.
  template <class Body>
  DEVICE void read(int top, int rows, Plane<Real> spare, Body body) {
    const Offset y = tile.y + window.y + top;
    const bool is_inside = y >= 0 && y + rows <= source.height;
    const int width = tile.width, cuts[] = {0, is_inside ? first : 0, is_inside ? last : 0, width};
    Prefetcher ahead = following(top + rows, rows);
    ROLLED for (int piece = 0; piece < 3; ++piece) {
      const int x = cuts[piece];
      if ((tile.width = cuts[piece + 1] - x) == 0) continue;
      const Window part{window.z, window.y + top, window.x + x, rows,
                        window.width - width + tile.width};
      Plane<Real> pixels = spare;
      if (piece == 1)
        pixels = {(Real*)address(source.pixels, tile.batch, tile.z + part.z, y, tile.x + part.x),
                  int(source.pixels.stride[2] / BYTES)};
      else
        has_missing |= fetch(tile, source, part, spare, reading);
      tile.next_input = ahead;
      body(pixels, x);
      ahead = tile.next_input;
    }
    tile.width = width;
  }

  // No one has looked for missing pixels among those in place, but they show in any sum that they
  // enter. Each row of `sums` covers `taps` rows of pixels, so a few speak for all. After it has
  // returned true, all pixels are fetched.
  DEVICE bool has_overlooked(Plane<Real> sums, int rows, int taps) {
    Lanes<Real> zeros[2] = {};
    for (int top = 0; top < rows + taps - 1; top += taps)
      for (int x = first, y = min_of(top, rows - 1); x < last; x += 2 * LANES<Real>)
        zeros[0] += 0 * sums(y, x), zeros[1] += 0 * sums(y, x + LANES<Real>);
    if (are_finite<Real>(zeros[0] + zeros[1])) return false;
    first = last = 0;
    return true;
  }

 private:
  // Returns what is wanted from this row of the window on: more of it, or else the next tile's.
  DEVICE Prefetcher following(int top, int rows) {
    Window wanted = window;
    if (top < window.height)
      wanted.y += top, wanted.height = rows;
    else
      wanted.x += tile.width;
    expect(tile, source, wanted);
    return tile.next_input;
  }
};

#endif
