// The bilateral filter of range_filter.cu, with the distance taken over all bands. A launch shares
// each weight among a few of them. The bands are the slices of the neighbourhood.
#include "../runtime/neighbourhood.cuh"
#include "../runtime/order.cuh"

constexpr int BANDS_AT_ONCE = 4;

struct CoupledBilateral {
  Grid grid;
  Neighbourhood guide;   // all bands
  Neighbourhood around;  // this launch's bands, unless they are the guide's own
  bool is_guided;
  Index first_band;
  int bands;
  Target targets[4];
  Slot results[4];
  Spans spans;
  double scale;
  Weights weights;
};

template <>
constexpr int REGISTERS<CoupledBilateral> = 80;

// Where one launch takes all bands, a specialised instance can see that its values are the guide's.
DEVICE bool takes_all_bands(const CoupledBilateral& args) { return args.bands == args.guide.depth; }

// Returns the guide's plane, moved to begin at this launch's first band.
template <class Real>
DEVICE Plane<Real> own_bands(const CoupledBilateral& args, Plane<Real> guide) {
  if (!takes_all_bands(args))
    guide.data += Offset(args.first_band) * args.guide.slice_rows * guide.stride;
  return guide;
}

// A band that is missing at either pixel adds nothing to their distance. If OWN_BANDS is not 0, the
// image has so many bands and is its own guide, so that each difference serves twice.
template <bool HAS_MISSING, int OWN_BANDS = 0, class Real>
OUTLINED void sum_bands(Tile& tile, const CoupledBilateral& args, Plane<Real> values,
                        Plane<Real> guide) {
  using V = Lanes<Real>;
  if constexpr (OWN_BANDS) values = guide;
  const int bands = OWN_BANDS ? OWN_BANDS : args.bands;
  const Real scale = args.scale;
  const Offset slice = Offset(args.guide.slice_rows) * guide.stride;
  const Offset middle = centres_of(guide, args.guide).data - guide.data;
  const Plane<Real> own_guide = own_bands(args, guide);
  stage<Real>(tile.rows, tile.columns, [&](int y, int x) INLINE {
    // Reads a pixel of one of this launch's bands. It is missing if its guide is.
    auto pixel = [&](int band, Offset at) INLINE {
      at += min_of(band, bands - 1) * slice;
      V value = load(values.at(y, x) + at);
      if constexpr (HAS_MISSING) value += Real(0) * load(own_guide.at(y, x) + at);
      return value;
    };
    V centres[BANDS_AT_ONCE], sums[BANDS_AT_ONCE] = {}, totals[BANDS_AT_ONCE] = {};
    UNROLL for (int i = 0; i < BANDS_AT_ONCE; ++i)
      centres[i] = pixel(i, middle);
    int cell = 0;
    for_each_cell(args.spans, guide.stride, [&](Offset at) INLINE {
      V exponent = splat(weight<Real>(args.weights, cell++));
      auto add_distance = [&](V difference) INLINE {
        V distance = difference * scale;
        if constexpr (HAS_MISSING) distance = distance == distance ? distance : V{};
        exponent -= distance * distance;
      };
      if constexpr (OWN_BANDS) {
        UNROLL for (int i = 0; i < OWN_BANDS; ++i)
          add_distance(pixel(i, at) - centres[i]);
      }
      repeat(OWN_BANDS ? 0 : args.guide.depth, takes_all_bands(args), [&](int i) INLINE {
        const Real* band = guide.at(y, x) + i * slice;
        add_distance(load(band + at) - load(band + middle));
      });
      const V shared = two_to_the(exponent);
      UNROLL for (int i = 0; i < BANDS_AT_ONCE; ++i) {
        V term = pixel(i, at) - centres[i], weight = shared;
        if constexpr (HAS_MISSING)
          weight = term == term ? weight : V{}, term = term == term ? term : V{};
        sums[i] += weight * term, totals[i] += weight;
      }
    });
    UNROLL for (int i = 0; i < BANDS_AT_ONCE; ++i) {
      if (i < bands) tile.plane<Real>(args.results[i]).set(y, x, centres[i] + sums[i] / totals[i]);
    }
  });
}

template <class Real>
DEVICE void coupled_bilateral(Tile& tile, const CoupledBilateral& args) {
  if (args.guide.padded.data) {
    const Plane<Real> guide = padded_neighbourhood<Real>(tile, args.guide);
    const Plane<Real> values = padded_neighbourhood<Real>(tile, args.around);
    sum_bands<true>(tile, args, args.is_guided ? values : own_bands(args, guide), guide);
  } else {
    bool has_missing = fetch_neighbourhood<Real>(tile, args.guide);
    if (args.is_guided) has_missing |= fetch_neighbourhood<Real>(tile, args.around);
    const Plane<Real> guide = tile.plane<Real>(args.guide.slot);
    const Plane<Real> values =
        args.is_guided ? tile.plane<Real>(args.around.slot) : own_bands(args, guide);
    // A specialised instance on a GPU knows the bands anyway.
    const int own = LANES<Real> > 1 && !args.is_guided && takes_all_bands(args) ? args.bands : 0;
    if (has_missing)
      sum_bands<true>(tile, args, values, guide);
    else if (own == 3)
      sum_bands<false, 3>(tile, args, values, guide);
    else if (own == 4)
      sum_bands<false, 4>(tile, args, values, guide);
    else
      sum_bands<false>(tile, args, values, guide);
  }
  for_each_known<BANDS_AT_ONCE>(args.bands, [&](int i) INLINE {
    emit(tile, tile.plane<Real>(args.results[i]), args.targets[i]);
  });
}

KERNEL(coupled_bilateral, CoupledBilateral, float)
KERNEL(coupled_bilateral, CoupledBilateral, double)
