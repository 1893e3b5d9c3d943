// For kernels that need all of a pixel's window at once, and so cannot take it in chunks.
#pragma once
#include "tile.cuh"

// The pixels that a tile's windows cover. They are fetched into scratch, slice below slice. If
// they do not fit, pad.cu has extended the whole image, and they are read from there.
struct Neighbourhood {
  Source source;
  int depth, height, width;  // of one pixel's window
  int z, y, x;               // the pixel's place in it
  int slice_rows;            // from one z to the next
  Slot slot;
  Array padded;
};

// Cells of a window that lie side by side. Rows count on through all slices.
struct Span {
  int row, column, length;
};

struct Spans {
  const Span* list;
  int count;
  Span box;  // the first, if each is the one before moved down by a row; or else of length 0
};

// A rectangle needs no list, which a GPU would read from global memory in every pass.
DEVICE Span span_at(const Spans& spans, int i) {
  return spans.box.length ? Span{spans.box.row + i, spans.box.column, spans.box.length}
                          : spans.list[i];
}
DEVICE Spans just(const Spans& spans, int i) { return {nullptr, 1, span_at(spans, i)}; }

// Were any pixels missing?
template <class T>
DEVICE bool fetch_neighbourhood(Tile& tile, const Neighbourhood& around, Reading<T> reading = {}) {
  const Plane<T> plane = tile.plane<T>(around.slot);
  bool holes = false;
  ROLLED for (int z = 0; z < around.depth; ++z) {
    const Window window{z - around.z, -around.y, -around.x, tile.height + around.height - 1,
                        tile.width + around.width - 1};
    holes |= fetch(tile, around.source, window, plane.from(z * around.slice_rows, 0), reading);
  }
  return holes;
}

template <class Real>
DEVICE Plane<Real> padded_neighbourhood(const Tile& tile, const Neighbourhood& around) {
  return {(Real*)address(around.padded, tile.batch, tile.z, tile.y, tile.x),
          int(around.padded.stride[2] / Offset(sizeof(Real)))};
}

// The same plane, beginning at the tile's first pixel.
template <class T>
DEVICE Plane<T> centres_of(Plane<T> plane, const Neighbourhood& around) {
  const Offset row = Offset(around.z) * around.slice_rows + around.y;
  return {plane.data + row * plane.stride + around.x, plane.stride};
}

// body(offset) for each cell of a window, measured from its corner in a plane of this stride.
// A short body is best taken several AT_ONCE.
template <int AT_ONCE = 1, class Body>
DEVICE void for_each_cell(Spans spans, int stride, Body body) {
  ROLLED for (int i = 0; i < spans.count; ++i) {
    const Span span = span_at(spans, i);
    const Offset first = Offset(span.row) * stride + span.column;
    int j = 0;
    if constexpr (AT_ONCE > 1) {
      ROLLED for (; j + AT_ONCE <= span.length; j += AT_ONCE) {
        UNROLL for (int k = 0; k < AT_ONCE; ++k)
          body(first + j + k);
      }
    }
    ROLLED for (; j < span.length; ++j)
      body(first + j);
  }
}
