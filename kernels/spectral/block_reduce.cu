// Reduces each tile to the weighted mean or the maximum of its valid pixels, and their total
// weight.
#include "../linear/fft_bins.cuh"

constexpr double UNIT = 0x1p64;  // sums are taken in this unit, so that none overflows

struct FftSummary {
  Grid grid;
  Source source;
  Source weights;  // if absent, 1
  bool takes_largest;
  Array summaries, totals;  // a double for each tile
  Slot values, shares;
};

// V is a double, or Lanes of them.
template <class V>
class Summary {
  V sum = {}, largest = double(MISSING) - V{};

 public:
  V total = {};

  DEVICE void add(V value, V weight) {
    const auto is_valid = value == value;
    sum += is_valid ? weight * (value / UNIT) : V{}, total += is_valid ? weight : V{};
    largest = is_valid ? greater(largest, value) : largest;
  }
  DEVICE V result(bool takes_largest) const {
    return takes_largest ? largest : saturated<double>(sum / total * UNIT);
  }
};

template <class Real>
DEVICE void fft_summary(Tile& tile, const FftSummary& args) {
  const Plane<Real> values = tile.plane<Real>(args.values), shares = tile.plane<Real>(args.shares);
  const Window window = own_window(tile);
  const bool is_weighted = args.weights.pixels.data, takes_largest = args.takes_largest;
  fetch(tile, args.source, window, values);
  if (is_weighted) fetch(tile, args.weights, window, shares);

  stage<Real>(1, tile.columns, [&](int, int x) INLINE {
    Summary<Lanes<Real>> column;
    for (int y = 0; y < tile.rows; ++y)
      column.add(values(y, x), is_weighted ? shares(y, x) : splat<Real>(1));
    values.set(0, x, column.result(takes_largest)), shares.set(0, x, column.total);
  });
  stage_pixels(1, 1, [&](int, int) INLINE {
    Summary<Real> all;
    for (int x = 0; x < tile.columns; ++x) all.add(*values.at(0, x), *shares.at(0, x));
    const unsigned y = unsigned(tile.y) / args.grid.tile_height;
    const unsigned x = unsigned(tile.x) / args.grid.tile_width;
    *(Real*)address(args.summaries, tile.batch, tile.z, y, x) = all.result(takes_largest);
    *(Real*)address(args.totals, tile.batch, tile.z, y, x) = all.total;
  });
}

KERNEL(fft_summary, FftSummary, double)
