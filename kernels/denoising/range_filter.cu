// Filters whose terms depend on how far each neighbour's value lies from the centre's.
#include "../runtime/neighbourhood.cuh"
#include "range_filter.cuh"

enum class RangeRule { Bilateral, Guided, DeadZone, Lee };

struct RangeWindow {
  Grid grid;
  Neighbourhood around, guide;
  Target target;
  Spans spans;
  RangeRule rule;
  double parameter;
  double zero;  // for Lee's rule: the pixel value that stands for no signal
  int cells;
  Slot result;
  Spans below;  // for sum_pairs: the columns of the window below its middle row; or none
  Slot sums, totals;
  Weights weights;  // one for each cell, and then for those below
};

// Sums each pixel's window over these spans, and calls finish(y, x, sums, centre).
template <class Sums, class Step, class Real, class Finish>
DEVICE void sum_spans(Tile& tile, const RangeWindow& args, Plane<Real> values, Plane<Real> guide,
                      Spans spans, int first_cell, Finish finish) {
  const Real parameter = args.parameter;
  const Offset middle = centres_of(values, args.around).data - values.data;
  // A term is a long chain of dependent instructions, so a CPU takes several windows abreast.
  constexpr int ABREAST = LANES<Real> > 1 ? 4 : 1, WIDTH = ABREAST * LANES<Real>;
  stage_pixels(tile.rows, (tile.columns + WIDTH - 1) / WIDTH, [&](int y, int group) INLINE {
    const int x = group * WIDTH;
    const Real *pixels = values.at(y, x), *guide_pixels = guide.at(y, x);
    auto each = [](auto body) INLINE {
      UNROLL for (int i = 0; i < ABREAST; ++i)
        body(i, i * LANES<Real>);
    };
    Step centres[ABREAST];
    Sums sums[ABREAST];
    bool has_valid = false;
    each([&](int i, int across) INLINE {
      centres[i] = Step::to(pixels, guide_pixels, middle + across), sums[i] = {parameter};
      has_valid |= centres[i].has_valid();
    });
    int cell = first_cell;
    if (has_valid) {
      for_each_cell(spans, values.stride, [&](Offset at) INLINE {
        const Real own = weight<Real>(args.weights, cell++);
        if (LANES<Real> > 1 && at == middle)
          return each([&](int i, int)
                          INLINE { add_centre(sums[i], centres[i] - centres[i], own); });
        each([&](int i, int across) INLINE {
          sums[i].add(Step::to(pixels, guide_pixels, at + across) - centres[i], own);
        });
      });
    }
    each([&](int i, int across) INLINE { finish(y, x + across, sums[i], centres[i].difference); });
  });
}

// Filters each pixel with its whole window. A missing centre has a total of 0, and so gives NaN.
template <class Sums, class Step, class Real>
OUTLINED void sum_windows(Tile& tile, const RangeWindow& args, Plane<Real> values,
                          Plane<Real> guide, Plane<Real> result) {
  const Real zero = args.zero;
  sum_spans<Sums, Step>(tile, args, values, guide, args.spans, 0,
                        [=](int y, int x, Sums sums, Lanes<Real> centre)
                            INLINE { result.set(y, x, sums.result(centre, zero)); });
}

// Two pixels have the same weight for each other. Pairs computes it once for both, and keeps their
// sums in two planes.
template <class Step, class Real>
struct Pairs {
  using Sums = BilateralSums<Real>;
  const Real *values, *guide;
  Real *sums, *totals;
  Real scale;
  int stride;

  DEVICE Step pixel(Offset at) const { return Step::to(values, guide, at); }
  DEVICE Sums sums_at(Offset at) const { return {scale, load(sums + at), load(totals + at)}; }
  DEVICE void save(Offset at, Sums saved) const {
    store(sums + at, saved.sum), store(totals + at, saved.total);
  }

  // Pairs COUNT vectors of a row, each with `length` pixels of a column that begins `apart` from
  // it.
  template <int COUNT>
  DEVICE void add(Offset at, Offset apart, int length, const Real* spatial) const {
    Sums own[COUNT], other[COUNT];
    Step centre[COUNT];
    auto each = [](Offset first, auto body) INLINE {
      UNROLL for (int j = 0; j < COUNT; ++j)
        body(j, first + j * LANES<Real>);
    };
    each(at, [&](int j, Offset here) INLINE { own[j] = sums_at(here), centre[j] = pixel(here); });
    ROLLED for (int k = 0; k < length; ++k, apart += stride) {
      each(at + apart, [&](int j, Offset there) INLINE {
        other[j] = sums_at(there);
        own[j].share(other[j], pixel(there) - centre[j], spatial[k]);
      });
      each(at + apart, [&](int j, Offset there) INLINE { save(there, other[j]); });
    }
    each(at, [&](int j, Offset here) INLINE { save(here, own[j]); });
  }
};

// Sums every pair of pixels that lie in different rows, into the planes `sums` and `totals`.
template <class Step, class Real>
OUTLINED void sum_pairs(Tile& tile, const RangeWindow& args, Plane<Real> values,
                        Plane<Real> guide) {
  // A weight is a long chain of dependent instructions, so several are taken abreast.
  constexpr int ABREAST = (LANES<Real> + 3) / 4, WIDTH = LANES<Real>;
  const int stride = values.stride, rows_above = args.around.y, columns_before = args.around.x;
  const Pairs<Step, Real> pairs{values.data,
                                guide.data,
                                tile.plane<Real>(args.sums).data,
                                tile.plane<Real>(args.totals).data,
                                Real(args.parameter),
                                stride};
  stage<Real>(tile.rows + 2 * rows_above, stride,
              [=](int y, int x) INLINE { pairs.save(y * stride + x, {}); });

  for (int y = 0; y < tile.rows + rows_above; ++y) {
    const Real* spatial = (const Real*)args.weights.far + args.cells;
    const int above_tile = y < rows_above ? rows_above - y - 1 : 0;
    for (int i = 0; i < args.below.count; spatial += args.below.list[i++].length) {
      const int across = args.below.list[i].row - columns_before;
      const int length = args.below.list[i].length - above_tile;
      const Offset apart = (above_tile + 1) * stride + across;
      const Offset needed = y * stride + columns_before - (across > 0 ? across : 0);
      const Offset end = needed + tile.columns + (across > 0 ? across : -across);
      // The loop begins early, so that the neighbours are aligned. That touches only the halo.
      Offset at = y ? y * stride - across : needed;
      for (; at + (ABREAST - 1) * WIDTH < end; at += ABREAST * WIDTH)
        pairs.template add<ABREAST>(at, apart, length, spatial + above_tile);
      for (; at < end; at += WIDTH) pairs.template add<1>(at, apart, length, spatial + above_tile);
    }
  }
}

// Pairs within a row would overlap in a vector, so the window's middle row is summed plainly.
template <class Step, class Real>
OUTLINED void add_middle_row(Tile& tile, const RangeWindow& args, Plane<Real> values,
                             Plane<Real> guide, Plane<Real> result) {
  using Sums = BilateralSums<Real>;
  const Plane<Real> sums = centres_of(tile.plane<Real>(args.sums), args.around);
  const Plane<Real> totals = centres_of(tile.plane<Real>(args.totals), args.around);
  const Spans middle = single_span(args.spans, args.around.y);
  auto finish = [=](int y, int x, Sums own, Lanes<Real> centre) INLINE {
    own.sum += sums(y, x), own.total += totals(y, x);
    result.set(y, x, own.result(centre, 0));
  };
  sum_spans<Sums, Step>(tile, args, values, guide, middle, (args.cells - middle.box.length) / 2,
                        finish);
}

template <class Step, class Real>
DEVICE void bilateral(Tile& tile, const RangeWindow& args, Plane<Real> values, Plane<Real> guide,
                      Plane<Real> result) {
  if constexpr (LANES<Real> > 1) {  // a GPU's threads would race, and its exponential is cheap
    if (args.below.count) {
      sum_pairs<Step>(tile, args, values, guide);
      return add_middle_row<Step>(tile, args, values, guide, result);
    }
  }
  sum_windows<BilateralSums<Real>, Step>(tile, args, values, guide, result);
}

template <bool HAS_MISSING, class Real>
DEVICE void apply_rule(Tile& tile, const RangeWindow& args, Plane<Real> values, Plane<Real> guide,
                       Plane<Real> result) {
  using Plain = RangeStep<false, HAS_MISSING, Real>;
  if (args.rule == RangeRule::Bilateral)
    bilateral<Plain>(tile, args, values, guide, result);
  else if (args.rule == RangeRule::Guided)
    bilateral<RangeStep<true, HAS_MISSING, Real>>(tile, args, values, guide, result);
  else if (args.rule == RangeRule::DeadZone)
    sum_windows<DeadZoneSums<Real>, Plain>(tile, args, values, guide, result);
  else
    sum_windows<LeeSums<Real>, Plain>(tile, args, values, guide, result);
}

template <class Real>
DEVICE void range_window(Tile& tile, const RangeWindow& args) {
  const bool is_guided = args.rule == RangeRule::Guided;
  const Neighbourhood &around = args.around, &guide = is_guided ? args.guide : args.around;
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  if (around.padded.data) {
    apply_rule<true>(tile, args, padded_neighbourhood<Real>(tile, around),
                     padded_neighbourhood<Real>(tile, guide), result);
  } else {
    bool has_missing = fetch_neighbourhood<Real>(tile, around);
    if (is_guided) has_missing |= fetch_neighbourhood<Real>(tile, guide);
    const Plane<Real> values = tile.plane<Real>(around.slot),
                      guiding = tile.plane<Real>(guide.slot);
    if (has_missing)
      apply_rule<true>(tile, args, values, guiding, result);
    else
      apply_rule<false>(tile, args, values, guiding, result);
  }
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<RangeWindow> = true;

KERNEL(range_window, RangeWindow, float)
KERNEL(range_window, RangeWindow, double)
