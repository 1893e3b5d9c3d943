// Applies separable masks to pixels that are in scratch already, so that they share one fetch.
#pragma once
#include "../linear/refit.cuh"
#include "../runtime/slide.cuh"

// The planes for partial sums. Only `apply_mask` uses `columns` and only `refit` uses `rows`,
// so the two may overlap. Only 3-D needs a `layer`.
struct BankScratch {
  Slot layer, columns, rows;
};

// Planes that follow one another along z. In 2-D the pitch is 0.
template <class Real>
struct Slab {
  Plane<Real> first;
  int pitch;

  DEVICE Plane<Real> operator[](int z) const { return {first.data + z * pitch, first.stride}; }
  DEVICE Slab from(int z, int y, int x) const { return {(*this)[z].from(y, x), pitch}; }
};

// Recomputes the results that a missing pixel has turned into NaN, in 2-D. The arguments are those
// of `apply_mask`.
template <class Real>
OUTLINED void refit(const Refit<2, Real> fit, Slab<Real> pixels, const BankScratch& scratch,
                    Plane<Real> result) {
  const RowStrips<Real> rows(fit.tile.template plane<Real>(scratch.rows));
  const int above = fit.reach(fit.Y);
  ROLLED for (int left = 0; left < fit.tile.width; left += rows.width) {
    const int width = min_of(rows.width, fit.tile.width - left);
    const Plane<Real> centres = pixels[0].from(0, left);
    stage<Real>(fit.tile.height + 2 * above, width, [&](int y, int x) INLINE {
      rows.set(y, x, fit.sum_row(centres.at(y - above, x), left + x));
    });
    auto row_at = [&](int, int y, int x) INLINE { return rows(y + above, x); };
    fit.join_rows(row_at, centres, result.from(0, left), width);
  }
}

// The same in 3-D. Scratch has no room for the rows of all layers, so each pixel sums its own.
template <class Real>
OUTLINED void refit(const Refit<3, Real> fit, Slab<Real> pixels, Plane<Real> result) {
  auto row_at = [&](int z, int y, int x) INLINE { return fit.sum_row(pixels[z].at(y, x), x); };
  fit.join_rows(row_at, pixels[0], result, fit.tile.width);
}

template <class Real>
OUTLINED void correlate_along_z(Slab<Real> from, Plane<Real> to, int height, int width,
                                const Weights& weights, MaskAxis taps) {
  stage<Real>(height, width, [=, &weights](int y, int x) INLINE {
    const Lanes<Real> origin = taps.is_centred ? from[taps.count / 2](y, x) : Lanes<Real>{};
    Lanes<Real> sum = {};
    UNROLL_IF_KNOWN for (int k = 0; k < taps.count; ++k)
      sum += weight<Real>(weights, taps.first + k) * (from[k](y, x) - origin);
    to.set(y, x, sum);
  });
}

template <Axis AXIS, class Real>
DEVICE void correlate_along(Tile& tile, Plane<Real> from, Plane<Real> to, const Weights& weights,
                            MaskAxis axis) {
  const Taps taps{weights, axis.first, axis.count};
  if constexpr (SPECIALISED) {
    // No mask here exceeds LONGEST_SUM. The loops for one that does are slow to compile away.
    if (axis.is_centred) return slide_unrolled<AXIS, true>(tile, from, to, tile.height, taps);
    slide_unrolled<AXIS, false>(tile, from, to, tile.height, taps);
  } else {
    if (axis.is_centred) return slide<AXIS, true>(tile, from, to, tile.height, taps);
    slide<AXIS, false>(tile, from, to, tile.height, taps);
  }
}

// Correlates the tile with one mask, and gives NaN wherever the mask meets a missing pixel.
// `pixels` begins at the pixel of the first result, and `result` may overlap it. The sums along y
// come first, because a tile is wider than it is tall.
template <class Real>
DEVICE void apply_mask(Tile& tile, Slab<Real> pixels, const BankScratch& scratch,
                       Plane<Real> result, const Weights& weights, const BankMask& mask) {
  const Plane<Real> layer = tile.plane<Real>(scratch.layer);
  const Plane<Real> columns = tile.plane<Real>(scratch.columns);
  const int width = tile.width;
  pixels = pixels.from(-(mask.z.count / 2), -(mask.y.count / 2), -(mask.x.count / 2));
  tile.width += mask.x.count - 1;
  if (pixels.pitch)
    correlate_along_z(pixels, layer, tile.height + mask.y.count - 1, tile.width, weights, mask.z);
  correlate_along<Axis::Y>(tile, pixels.pitch ? layer : pixels[0], columns, weights, mask.y);
  tile.width = width;
  correlate_along<Axis::X>(tile, columns, result, weights, mask.x);
}
