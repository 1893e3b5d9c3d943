// Correlation with the mask that a control image picks for each pixel. A pixel reads only its own
// mask, so the number of masks costs nothing. A mask too large for scratch is taken in chunks.
#include "../linear/normalised.cuh"
#include "../pointwise/rounding.cuh"
#include "../runtime/order.cuh"
#include "../runtime/reduce.cuh"

struct SpaceVariant {
  Grid grid;
  Linear linear;
  Source control;
  int masks, taps_y, taps_x;
  int chunk;
  Slot window, choices;
  const char* weights;
};

template <>
constexpr int REGISTERS<SpaceVariant> = 80;

// The mask that each lane has chosen, held as its start in the list of weights.
template <class Real>
class MaskChoice {
  int starts[LANES<Real>];
  Real initial_sums[LANES<Real>];

 public:
  bool is_shared = true;

  DEVICE MaskChoice(const Real* control, int masks, int taps) {
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane) {
      const Real index = nearest(control[lane]);
      const bool exists = index >= 0 && index < masks;
      starts[lane] = exists ? int(index) * taps : 0;
      initial_sums[lane] = exists ? 0 : MISSING;
      is_shared &= starts[lane] == starts[0];
    }
  }

  // Returns the value at which a sum starts: NaN where there is no such mask, and 0 elsewhere.
  DEVICE Lanes<Real> initial_sum() const { return load(initial_sums); }
  DEVICE Real shared(const Real* weights) const { return weights[starts[0]]; }
  DEVICE Lanes<Real> own(const Real* weights) const {
    Real lanes[LANES<Real>];
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane)
      lanes[lane] = weights[starts[lane]];
    return load(lanes);
  }
};

// Adds one chunk of the masks, of `rows` by `columns` taps, to the result.
template <class Real>
struct ChunkOfMasks {
  using V = Lanes<Real>;
  Plane<Real> pixels, choices, result;
  const Real* weights;
  int masks, taps, pitch, rows, columns;
  bool is_first;

  DEVICE void add_lanes(int y, int x) const {
    const MaskChoice<Real> choice(choices.at(y, x), masks, taps);
    V sum = is_first ? choice.initial_sum() : result(y, x);
    auto add = [&](auto weight_at) INLINE {
      ROLLED for (int i = 0; i < rows; ++i) {
        V row = {};
        for (int j = 0; j < columns; ++j)
          row += pixels(y + i, x + j) * weight_at(weights + i * pitch + j);
        sum += row;
      }
    };
    if (choice.is_shared)
      add([&](const Real* at) INLINE { return choice.shared(at); });
    else
      add([&](const Real* at) INLINE { return choice.own(at); });
    result.set(y, x, sum);
  }

  // As a rule the pixels of a run have one mask, or two. A CPU then takes the whole run through
  // each, which is many times quicker than a weight for each lane.
  DEVICE void add_run(const Tile& tile, int top, int left) const {
    constexpr int COUNT = RUN_HEIGHT * RUN_BREADTH, MOST_MASKS = 8;
    auto each = [=](auto body) INLINE {
      UNROLL for (int k = 0; k < COUNT; ++k)
        body(k, top + k / RUN_BREADTH, left + k % RUN_BREADTH * LANES<Real>);
    };
    auto choice = [&](int y, int x) INLINE { return rounded<Real>(choices(y, x)); };
    V lows = splat<Real>(masks), highs = splat<Real>(-1);
    each([&](int, int y, int x)
             INLINE { lows = lesser(choice(y, x), lows), highs = greater(choice(y, x), highs); });
    const int lowest = greater(least_of<Real>(tile, {}, lows), Real(0));
    const int highest = lesser(greatest_of<Real>(tile, {}, highs), Real(masks - 1));
    if (highest - lowest >= MOST_MASKS) {
      ROLLED for (int k = 0; k < COUNT; ++k)
        add_lanes(top + k / RUN_BREADTH, left + k % RUN_BREADTH * LANES<Real>);
      return;
    }
    if (is_first) each([&](int, int y, int x) INLINE { result.set(y, x, splat<Real>(MISSING)); });
    for (int mask = lowest; mask <= highest; ++mask) {
      Tallies<Real> is_used = {};
      each([&](int, int y, int x) INLINE { is_used |= choice(y, x) == Real(mask); });
      if (!any(is_used)) continue;
      V sums[COUNT] = {};
      if (!is_first) each([&](int k, int y, int x) INLINE { sums[k] = result(y, x); });
      ROLLED for (int i = 0; i < rows; ++i) {
        V row[COUNT] = {};
        ROLLED for (int j = 0; j < columns; ++j) {
          const Real weight = weights[mask * taps + i * pitch + j];
          each([&](int k, int y, int x)
                   INLINE { row[k] += load(pixels.at(y + i, x) + j) * weight; });
        }
        each([&](int k, int, int) INLINE { sums[k] += row[k]; });
      }
      each([&](int k, int y, int x)
               INLINE { result.set(y, x, choice(y, x) == Real(mask) ? sums[k] : result(y, x)); });
    }
  }
};

template <class Real>
OUTLINED void add_chosen(Tile& tile, const SpaceVariant& args, const Real* weights, int rows,
                         int columns, Plane<Real> result, bool is_first) {
  const ChunkOfMasks<Real> chunk{tile.plane<Real>(args.window),
                                 tile.plane<Real>(args.choices),
                                 result,
                                 weights,
                                 args.masks,
                                 args.taps_y * args.taps_x,
                                 args.taps_x,
                                 rows,
                                 columns,
                                 is_first};
  if constexpr (LANES<Real> == 1) {
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE { chunk.add_lanes(y, x); });
  } else {
    stage_runs<Axis::Y, Real>(tile, tile.height, tile.width,
                              [&](int y, int x) INLINE { chunk.add_run(tile, y, x); });
  }
}

template <class Real>
DEVICE void space_variant(Tile& tile, const SpaceVariant& args) {
  fetch(tile, args.control, {0, 0, 0, tile.height, tile.width}, tile.plane<Real>(args.choices));
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    bool has_missing = false;
    for (int y = 0; y < args.taps_y; y += args.chunk)
      for (int x = 0; x < args.taps_x; x += args.chunk) {
        const int rows = min_of(args.taps_y - y, args.chunk);
        const int columns = min_of(args.taps_x - x, args.chunk);
        const Window window{0, y - args.taps_y / 2, x - args.taps_x / 2, tile.height + rows - 1,
                            tile.width + columns - 1};
        has_missing |= fetch(tile, args.linear.source, window, tile.plane<Real>(args.window),
                             reading_for<Real>(term));
        const int first = first_weight(args.linear, term) + y * args.taps_x + x;
        add_chosen(tile, args, (const Real*)args.weights + first, rows, columns, result,
                   y + x == 0);
      }
    return has_missing;
  });
}

template <>
constexpr bool CHAINS<SpaceVariant> = true;

KERNEL(space_variant, SpaceVariant, float)
KERNEL(space_variant, SpaceVariant, double)
