// Reading without a halo, for kernels that do so little with a pixel that a fetch would show.
#pragma once
#include "prefetch.cuh"
#include "region.cuh"

// How far ahead in a row a CPU asks for the pixels that it will need.
constexpr int BYTES_AHEAD = 2048;

template <class Real>
struct OwnPixels {
  Plane<Real> plane;

  // A CPU may be reading the image itself, in which an infinity is a missing pixel too.
  DEVICE Lanes<Real> operator()(int y, int x) const {
    prefetch((const char*)plane.at(y, x) + BYTES_AHEAD);
    const Lanes<Real> value = plane(y, x);
    return LANES<Real> > 1 ? value * 0 + value : value;
  }
};

#ifdef __CUDACC__

template <class Real>
DEVICE OwnPixels<Real> read_own(Tile& tile, const Source& source, Window window, Slot slot) {
  fetch(tile, source, window, tile.plane<Real>(slot));
  return {tile.plane<Real>(slot)};
}

#else

// Returns a window of the image itself if that needs no conversion, and else fetches it to `slot`.
// Each of its rows may be read in whole runs.
template <class Real>
DEVICE OwnPixels<Real> read_own(Tile& tile, const Source& source, Window window, Slot slot) {
  const Offset top = tile.y + window.y, left = tile.x + window.x, *stride = source.pixels.stride;
  const bool is_plain = source.type == (sizeof(Real) == 4 ? Type::Float32 : Type::Float64) &&
                        source.handover.storage == Storage::Memory && !source.has_nodata &&
                        !source.nodata_mask.data && stride[3] == sizeof(Real);
  const bool is_inside = top >= 0 && top + window.height <= source.height && left >= 0 &&
                         left + round_up(window.width, RUN_WIDTH<Real>) <= source.width;
  if (is_plain && is_inside && stride[2] * window.height == int(stride[2] * window.height))
    return {{(Real*)address(source.pixels, tile.batch, tile.z, top, left),
             int(stride[2] / Offset(sizeof(Real)))}};
  fetch(tile, source, window, tile.plane<Real>(slot));
  return {tile.plane<Real>(slot)};
}

#endif

// A last stage and its emit, like emit_each. map(values) changes an array of Lanes in place: a run
// on a CPU, and one value on a GPU.
template <class Real, class Map>
DEVICE void emit_runs(Tile& tile, const Target& target, Slot slot, OwnPixels<Real> pixels,
                      Map map) {
  using V = Lanes<Real>;
  if constexpr (LANES<Real> == 1) {
    emit_each<Real>(tile, target, slot, [=](int y, int x) INLINE {
      V values[] = {pixels(y, x)};
      return map(values), values[0];
    });
  } else {
    const Plane<Real> result = canvas<Real>(tile, target, slot);
    stage_runs<Axis::X, Real>(tile, tile.rows, tile.width, [=](int y, int x) INLINE {
      V values[RUN_VECTORS];
      UNROLL for (int i = 0; i < RUN_VECTORS; ++i)
        values[i] = pixels(y, x + i * LANES<Real>);
      map(values);
      UNROLL for (int i = 0; i < RUN_VECTORS; ++i)
        result.set(y, x + i * LANES<Real>, values[i]);
    });
    emit(tile, result, target);
  }
}
