// Access to windows, for kernels that need all of a pixel's window at once and so cannot take it in
// chunks.
#pragma once
#include "tile.cuh"

// The pixels that a tile's windows cover. They are fetched into scratch, slice below slice. If
// they do not fit, pad.cu has extended the whole image, and they are read from there.
struct Neighbourhood {
  Source source;
  int depth, height, width;  // the shape of one pixel's window
  int z, y, x;               // the pixel's place in its window
  Index slice_rows;          // the number of rows from one z to the next
  Slot slot;
  Array padded;
};

// A run of adjacent cells in one row of a window. Rows are numbered on through all slices.
struct Span {
  int row, column, length;
};

// All the cells of a window.
struct Spans {
  const Span* list;
  int count;
  Span box;  // the first span if the window is a rectangle; otherwise its length is 0
};

// Returns span i. A rectangle skips the list, which a GPU would read from global memory each time.
DEVICE Span span_at(const Spans& spans, int i) {
  return spans.box.length ? Span{spans.box.row + i, spans.box.column, spans.box.length}
                          : spans.list[i];
}
DEVICE Spans single_span(const Spans& spans, int i) { return {{}, 1, span_at(spans, i)}; }

// Fetches the tile's neighbourhood into scratch, and returns whether any pixel is missing.
template <class T>
DEVICE bool fetch_neighbourhood(Tile& tile, const Neighbourhood& around, Reading<T> reading = {}) {
  const Plane<T> plane = tile.plane<T>(around.slot);
  bool has_missing = false;
  ROLLED for (int z = 0; z < around.depth; ++z) {
    const Window window{z - around.z, -around.y, -around.x, tile.height + around.height - 1,
                        tile.width + around.width - 1};
    has_missing |=
        fetch(tile, around.source, window, plane.from(z * around.slice_rows, 0), reading);
  }
  return has_missing;
}

// Returns the tile's neighbourhood in the padded image.
template <class Real>
DEVICE Plane<Real> padded_neighbourhood(const Tile& tile, const Neighbourhood& around) {
  return {(Real*)address(around.padded, tile.batch, tile.z, tile.y, tile.x),
          int(around.padded.stride[2] / Offset(sizeof(Real)))};
}

// Returns a neighbourhood's plane, moved to begin at the tile's first pixel.
template <class T>
DEVICE Plane<T> centres_of(Plane<T> plane, const Neighbourhood& around) {
  const Offset row = Offset(around.z) * around.slice_rows + around.y;
  return {plane.data + row * plane.stride + around.x, plane.stride};
}

// Calls body(i) for each i below `count`. A specialised instance unrolls the loop if it `is_short`.
template <class Body>
DEVICE void repeat(int count, bool is_short, Body body) {
  if (SPECIALISED && is_short) {
    UNROLL_IF_KNOWN for (int i = 0; i < count; ++i)
      body(i);
  } else {
    ROLLED for (int i = 0; i < count; ++i)
      body(i);
  }
}

// A rectangle of up to so many cells is unrolled, and so is such a row of a larger one.
constexpr int MAX_UNROLLED_CELLS = 32;

// Calls body(offset) for each cell of a window. The offset is from the window's corner, in a plane
// of this stride. Rows that are not unrolled go AT_ONCE cells a turn, which pays for a short body.
template <int AT_ONCE = SPECIALISED ? 4 : 1, class Body>
DEVICE void for_each_cell(Spans spans, int stride, Body body) {
  const int width = spans.box.length;
  const bool is_narrow = SPECIALISED && width && width <= MAX_UNROLLED_CELLS;
  repeat(spans.count, is_narrow && spans.count * width <= MAX_UNROLLED_CELLS, [&](int i) INLINE {
    const Span span = span_at(spans, i);
    const Offset first = Offset(span.row) * stride + span.column;
    if (is_narrow) return repeat(width, true, [&](int j) INLINE { body(first + j); });
    int j = 0;
    if constexpr (AT_ONCE > 1) {
      ROLLED for (; j + AT_ONCE <= span.length; j += AT_ONCE) {
        UNROLL for (int k = 0; k < AT_ONCE; ++k)
          body(first + j + k);
      }
    }
    ROLLED for (; j < span.length; ++j)
      body(first + j);
  });
}
