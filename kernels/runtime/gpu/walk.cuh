// The order in which a block goes over a region of an image.
//
// A thread keeps to one column and goes down it, so that what depends on x is worked out once and
// each further address is one addition. A column is N pixels wide, and takes one access.
#pragma once

// The pixels of one access, if an image's rows are aligned.
constexpr int QUAD = 4;

template <class T, int N>
struct alignas(N * sizeof(T) < 16 ? N * sizeof(T) : 16) Pack {
  T at[N];
};

// Only a specialised instance can be part of a chain.
DEVICE bool is_in(Storage storage, const Handover& handover) {
  return SPECIALISED && handover.storage == storage;
}

DEVICE bool takes_quads(const Tile& tile, const Array& array) {
  return SPECIALISED && array.is_aligned && tile.most_columns % QUAD == 0 &&
         !tile.in_chain.splits_quads;
}

// Calls body(column, top, step) for this thread's columns. Its rows are top, top + step and so on.
// N neighbouring threads lie below each other, so that a warp of quads meets each bank of a plane
// with an odd stride once.
template <int N, class Body>
DEVICE void each_column(int columns, Body body) {
  const unsigned thread = opaque(threadIdx.x), group = thread / N;
  const unsigned abreast = min_of(opaque(columns), THREADS / N);
  const unsigned band = SPECIALISED ? quotient(group, abreast) : group / abreast;
  const int top = band * N + thread % N, step = THREADS / N / abreast * N;
  if (top >= step) return;
  int column = group - band * abreast;
  ROLLED do
    body(column, top, step);
  while (columns > THREADS / N && (column += abreast) < columns);
}

// Calls write(y, read(y)) for each of a thread's rows, where y is counted from its `top`. A BATCH
// of reads goes out before the first is used, to hide the memory's latency.
template <int BATCH, class Read, class Write>
DEVICE void down_column(int height, int top, int step, Read read, Write write) {
  auto has_row = [=](int y) INLINE {
    return SPECIALISED ? y + step <= height || (y < height && y + top < height) : y + top < height;
  };
  ROLLED for (int first = 0; first < height; first += BATCH * step) {
    decltype(read(0)) values[BATCH] = {};
    UNROLL for (int i = 0; i < BATCH; ++i)
      if (has_row(first + i * step)) values[i] = read(first + i * step);
    UNROLL for (int i = 0; i < BATCH; ++i)
      if (has_row(first + i * step)) write(first + i * step, values[i]);
  }
}

// Returns an array's strides along y and x. An aligned array's rows are shorter than 2^31 bytes.
template <int N>
DEVICE auto stride_down(const Array& array) {
  if constexpr (N == QUAD)
    return int(array.stride[2]);
  else
    return Offset(array.stride[2]);
}
DEVICE Offset stride_across(const Array& array, Type type) {
  if (!SPECIALISED || !array.is_aligned) return array.stride[3];
  return with_type(type, [](auto zero) INLINE { return Offset(sizeof zero); });
}
