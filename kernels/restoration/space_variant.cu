// Correlation with the mask that a control image picks for each pixel. A pixel reads only its own
// mask, so the number of masks costs nothing. A mask too large for scratch is taken in chunks.
#include "../linear/normalised.cuh"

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

template <class Real>
OUTLINED void add_chosen(const Tile& tile, const SpaceVariant& args, const Real* weights, int rows,
                         int columns, Plane<Real> result, bool is_first) {
  const Plane<Real> pixels = tile.plane<Real>(args.window);
  const Plane<Real> choices = tile.plane<Real>(args.choices);
  const int masks = args.masks, pitch = args.taps_x, taps = args.taps_y * pitch;
  stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
    const MaskChoice<Real> choice(choices.at(y, x), masks, taps);
    Lanes<Real> sum = is_first ? choice.initial_sum() : result(y, x);
    auto add = [&](auto weight_at) INLINE {
      ROLLED for (int i = 0; i < rows; ++i) {
        Lanes<Real> row = {};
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
  });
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
