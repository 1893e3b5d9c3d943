// canvas and emit on a GPU.
#pragma once
#include "walk.cuh"

template <class Real>
DEVICE Plane<Real> canvas(const Tile& tile, const Target& target, Slot slot) {
  const Handover& handover = target.handover;
  if (!is_in(Storage::Scratch, handover)) return tile.plane<Real>(slot);
  return tile.plane<Real>(handover.slot)
      .from(tile.in_chain.top + handover.reach_y, tile.in_chain.left + handover.reach_x);
}

// Writes result(y, x) for a region that begins at the tile's corner, N pixels in each access.
// store(to, results) converts and stores them.
template <int N, class Real, class Result, class Store>
DEVICE void write_region(const Tile& tile, const Target& target, int height, int width,
                         Result result, Store store) {
  const auto down = stride_down<N>(target.pixels);
  each_column<N>(width / N, [&](int column, int top, int step) INLINE {
    const int x = column * N;
    char* to = address(target.pixels, tile.batch, tile.z, tile.y, tile.x) + Offset(top) * down +
               x * stride_across(target.pixels, target.type);
    auto compute = [&](int y) INLINE {
      Pack<Real, N> results;
      UNROLL for (int i = 0; i < N; ++i)
        results.at[i] = result(top + y, x + i);
      return results;
    };
    down_column<N == 1 ? 1 : 4>(height, top, step, compute, [&](int y, auto results) INLINE {
      store(to, results);
      to += Offset(step) * down;
      UNROLL for (int i = 0; i < N; ++i) {
        if (target.nodata_mask.data && results.at[i] != results.at[i])
          *address(target.nodata_mask, tile.batch, tile.z, tile.y + top + y, tile.x + x + i) = 1;
      }
    });
  });
}

// A specialised instance knows the type. The general one chooses it for each pixel, since a loop
// for each type would double the time that it takes to compile.
template <int N, class Real, class Result>
DEVICE void write_converted(const Tile& tile, const Target& target, int height, int width,
                            Result result) {
  const Limits<Real> limits(target);
  auto store = [&](char* to, Pack<Real, N> results) INLINE {
    if (target.verbatim) return void(*(Pack<Real, N>*)to = results);
    Real within[N];
    UNROLL for (int i = 0; i < N; ++i)
      within[i] = limits(results.at[i]);
    with_type(Type(opaque(int(target.type))), [&](auto zero) INLINE {
      using T = decltype(zero);
      Pack<T, N> stored;
      UNROLL for (int i = 0; i < N; ++i) {
        const bool is_valid = results.at[i] == results.at[i];
        stored.at[i] = is_valid ? converted<T>(within[i]) : value_of<T>(target.fill);
      }
      *(Pack<T, N>*)to = stored;
    });
  };
  write_region<N, Real>(tile, target, height, width, result, store);
}

template <class Real, class Result>
DEVICE void write_tile(const Tile& tile, const Target& target, Result result) {
  const int height = tile.most_rows, width = tile.most_columns;
  if (is_in(Storage::Nowhere, target.handover)) return;
  if (is_in(Storage::Scratch, target.handover)) {
    const Plane<Real> place = canvas<Real>(tile, target, {});
    return stage<Real>(height, width, [&](int y, int x) INLINE { place.set(y, x, result(y, x)); });
  }
  if (takes_quads(tile, target.pixels) && tile.rows == height && tile.columns == width)
    write_converted<SPECIALISED ? QUAD : 1, Real>(tile, target, height, width, result);
  else
    write_converted<1, Real>(tile, target, tile.rows, tile.columns, result);
  __syncthreads();
}

template <class Real>
DEVICE void emit(const Tile& tile, Plane<Real> result, const Target& target) {
  const bool is_handed_over = is_in(Storage::Scratch, target.handover) &&
                              result.data == canvas<Real>(tile, target, {}).data;
  if (!is_handed_over) write_tile<Real>(tile, target, result);
}
