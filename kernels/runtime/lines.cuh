// Work that runs along the rows or the columns of a plane, in order, for many of them at once.
//
// A thread of a GPU takes one line, whichever way it runs. The Lanes of a CPU lie across columns,
// so it transposes rows into columns first, and back afterwards.
#pragma once
#include "tile.cuh"

#ifdef __CUDACC__

template <class Real>
struct Lines {
  Real* data;
  int along, across;  // the strides

  DEVICE Real* at(int position, int line) const { return data + position * along + line * across; }
  DEVICE Lines from(int position, int line) const { return {at(position, line), along, across}; }
};

template <class Real>
DEVICE Lines<Real> columns_of(Plane<Real> plane) {
  return {plane.data, plane.stride, 1};
}

constexpr int ABREAST = 1, COLUMNS_ABREAST = 1;

// For a loop along a line. Few threads have a line, so each needs several loads under way.
#define IN_ORDER _Pragma("unroll 4")

// Tells the compiler that no store to scratch can change a table.
template <class T>
DEVICE const T* in_memory(const T* table) {
  __builtin_assume(__isGlobal(table));
  return table;
}

template <class Real, class Body>
DEVICE void along_rows(Plane<Real> from, int, Plane<Real> to, int, int rows, Plane<Real>,
                       Body body) {
  body(Lines<Real>{from.data, 1, from.stride}, Lines<Real>{to.data, 1, to.stride}, rows);
}

template <int BREADTH, class Real, class Body>
DEVICE void stage_blocks(Tile&, Lines<Real> to, int length, int block, int lines, Plane<Real>,
                         Body body) {
  share_out((length + block - 1) / block, lines,
            [&](int index, int line) INLINE { body(index, line, to.from(index * block, line)); });
}

#else
#include "cpu/rows_in_lanes.h"

template <class Real>
using Lines = Plane<Real>;

template <class Real>
DEVICE Lines<Real> columns_of(Plane<Real> plane) {
  return plane;
}

// The Lanes that a body takes side by side, which share its weights and fill a cache line.
constexpr int ABREAST = 2;
// The columns of a tile allow more, if a body has the registers.
constexpr int COLUMNS_ABREAST = RUN_VECTORS;

#define IN_ORDER ROLLED

template <class T>
DEVICE const T* in_memory(const T* table) {
  return table;
}

// to(x, y) = from(y, x), in whole squares.
template <class Real>
OUTLINED void transpose(Plane<Real> from, Plane<Real> to, int height, int width) {
  for (int y = 0; y < height; y += LANES<Real>)
    for (int x = 0; x < width; x += LANES<Real>) {
      Lanes<Real> square[LANES<Real>];
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        square[i] = from(y + i, x);
      transpose<Real>(square);
      UNROLL for (int i = 0; i < LANES<Real>; ++i)
        to.set(x + i, y, square[i]);
    }
}

// Calls body(from, to, rows) with the rows of two planes as Lines. The planes have room for whole
// squares of Lanes, and `spare` for both of them transposed.
template <class Real, class Body>
DEVICE void along_rows(Plane<Real> from, int from_width, Plane<Real> to, int to_width, int rows,
                       Plane<Real> spare, Body body) {
  const Plane<Real> inputs = spare.from(to_width, 0);
  transpose(from, inputs, rows, from_width);
  body(inputs, spare, rows);
  transpose(spare, to, to_width, rows);
}

// A stage over the blocks of lines: body(index, line, results) fills a block of BREADTH Lanes of
// lines. If `to` may be the image, whose rows compete for the same places in the cache, the results
// gather in `band` first.
template <int BREADTH, class Real, class Body>
DEVICE void stage_blocks(Tile& tile, Lines<Real> to, int length, int block, int lines,
                         Plane<Real> band, Body body) {
  Prefetcher& ahead = band.data ? tile.output : tile.next_input;
  const int advances = (block * BREADTH + 3) / 4;  // each asks for four Lanes
  for (int index = 0; index * block < length; ++index) {
    const Plane<Real> place = to.from(index * block, 0), results = band.data ? band : place;
    for (int line = 0; line < lines; line += BREADTH * LANES<Real>) {
      for (int i = 0; i < advances && ahead.rows; ++i) ahead.advance();
      body(index, line, results.from(0, line));
    }
    if (!band.data) continue;
    stage<Real>(min_of(block, length - index * block), lines,
                [=](int y, int x) INLINE { place.set(y, x, band(y, x)); });
  }
}

#endif
