// Applies separable masks to pixels that are in scratch already, so that they share one fetch.
#pragma once
#include "../runtime/slide.cuh"

// The taps of a mask along one axis: `count` of the kernel's weights, starting at `first`.
struct MaskAxis {
  int first, count;
  bool is_centred;  // see runtime/slide.cuh
};

// A separable mask, whose weights add up to `total`. In 2-D, `z` is the single tap 1.
struct BankMask {
  MaskAxis z, y, x;
  double total;
};

// The planes for partial sums. Only `apply_mask` uses `columns` and only `renormalise` uses `rows`,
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

// The sums over the valid pixels under a mask with weights w. Values are measured from an origin.
template <class Real>
struct ValidSums {
  Lanes<Real> values = {}, weights = {};      // weighted by w
  Lanes<Real> magnitudes = {}, support = {};  // weighted by |w|

  DEVICE void add(Real w, const ValidSums& part) {
    const Real absolute = w < 0 ? -w : w;
    values += part.values * w, weights += part.weights * w;
    magnitudes += part.magnitudes * absolute, support += part.support * absolute;
  }
  DEVICE Lanes<Real> mean() const { return support > 0 ? magnitudes / support : Lanes<Real>{}; }
};

constexpr int SUM_STRIPS = 4;

// A plane that is cut into strips, one for each member of ValidSums.
template <class Real>
struct SumStrips {
  Plane<Real> plane;
  int width;

  DEVICE ValidSums<Real> operator()(int y, int x) const {
    return {plane(y, x), plane(y, x + width), plane(y, x + 2 * width), plane(y, x + 3 * width)};
  }
  DEVICE void set(int y, int x, const ValidSums<Real>& sums) const {
    plane.set(y, x, sums.values), plane.set(y, x + width, sums.weights);
    plane.set(y, x + 2 * width, sums.magnitudes), plane.set(y, x + 3 * width, sums.support);
  }
};

// Computes the sums along x. Each row of the mask has its own origin, the mean of its valid pixels.
// That makes `magnitudes` 0, so the origin is stored in its place.
template <class Real>
DEVICE void sum_valid_rows(Plane<Real> pixels, SumStrips<Real> rows, int height,
                           const Weights& weights, MaskAxis taps) {
  using V = Lanes<Real>;
  stage<Real>(height, rows.width, [&](int y, int x) INLINE {
    ValidSums<Real> row;
    V origin = pixels(y, x + taps.count / 2);
    ROLLED for (int k = 0; k < taps.count; ++k) {
      const V pixel = pixels(y, x + k);
      origin = origin == origin ? origin : pixel;
      const V value = pixel == pixel ? pixel - origin : V{};
      const V count = pixel == pixel ? splat<Real>(1) : V{};
      row.add(weight<Real>(weights, taps.first + k), {value, count, value, count});
    }
    const V shift = row.mean(), mean = origin == origin ? origin + shift : V{};
    rows.set(y, x, {row.values - shift * row.weights, row.weights, mean, row.support});
  });
}

// Recomputes the results that a missing pixel has turned into NaN, by the rule of
// linear/normalised.cuh. It sums only differences between pixels, so a flat field with missing
// pixels has a gradient of exactly 0; rounding would otherwise give it a direction. The arguments
// are those of `apply_mask`.
template <class Real>
OUTLINED void renormalise(const Tile& tile, Slab<Real> pixels, const BankScratch& scratch,
                          Plane<Real> result, const Weights& weights, const BankMask& mask) {
  using V = Lanes<Real>;
  pixels = pixels.from(-(mask.z.count / 2), -(mask.y.count / 2), -(mask.x.count / 2));
  const int strip = tile.width / SUM_STRIPS;
  const SumStrips<Real> rows{tile.plane<Real>(scratch.rows), strip};
  const SumStrips<Real> layers{tile.plane<Real>(scratch.layer), strip};
  const Plane<Real> centres = pixels[mask.z.count / 2].from(mask.y.count / 2, mask.x.count / 2);

  ROLLED for (int left = 0; left < tile.width; left += strip) {
    ROLLED for (int z = 0; z < mask.z.count; ++z) {
      sum_valid_rows(pixels[z].from(0, left), rows, tile.height + mask.y.count - 1, weights,
                     mask.x);
      const Real along_z = weight<Real>(weights, mask.z.first + z), total = mask.total;
      const MaskAxis taps = mask.y;
      const bool is_last = z == mask.z.count - 1;
      stage<Real>(tile.height, strip, [&](int y, int x) INLINE {
        const V centre = centres(y, left + x);
        ValidSums<Real> all = z ? layers(y, x) : ValidSums<Real>{};
        ROLLED for (int k = 0; k < taps.count; ++k) {
          const ValidSums<Real> row = rows(y + k, x);
          const V origin = row.magnitudes - centre;
          all.add(
              along_z * weight<Real>(weights, taps.first + k),
              {row.values + origin * row.weights, row.weights, origin * row.support, row.support});
        }
        if (!is_last) return layers.set(y, x, all);
        const V renormalised = all.values + all.mean() * (total - all.weights) + centre * total;
        const V plain = result(y, left + x) + 0 * centre;
        result.set(y, left + x, plain == plain ? plain : renormalised);
      });
    }
  }
}

template <class Real>
OUTLINED void correlate_along_z(Slab<Real> from, Plane<Real> to, int height, int width,
                                const Weights& weights, MaskAxis taps) {
  stage<Real>(height, width, [=, &weights](int y, int x) INLINE {
    const Lanes<Real> origin = taps.is_centred ? from[taps.count / 2](y, x) : Lanes<Real>{};
    Lanes<Real> sum = {};
    ROLLED for (int k = 0; k < taps.count; ++k)
      sum += weight<Real>(weights, taps.first + k) * (from[k](y, x) - origin);
    to.set(y, x, sum);
  });
}

template <Axis AXIS, class Real>
DEVICE void correlate_along(Tile& tile, Plane<Real> from, Plane<Real> to, const Weights& weights,
                            MaskAxis taps) {
  if (taps.is_centred)
    slide<AXIS, true>(tile, from, to, tile.height, {weights, taps.first, taps.count});
  else
    slide<AXIS, false>(tile, from, to, tile.height, {weights, taps.first, taps.count});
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
