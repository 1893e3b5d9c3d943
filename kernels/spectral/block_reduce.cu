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

template <class Real>
DEVICE void fft_summary(Tile& tile, const FftSummary& args) {
  const Plane<Real> values = tile.plane<Real>(args.values), shares = tile.plane<Real>(args.shares);
  const Window window = own_window(tile);
  const bool is_weighted = args.weights.pixels.data, takes_largest = args.takes_largest;
  fetch(tile, args.source, window, values);
  if (is_weighted) fetch(tile, args.weights, window, shares);

  // Reduces `count` values, which lie `step` apart, into the first of them.
  auto fold = [=](Real* value, Real* share, int count, int step, bool has_shares) INLINE {
    Real sum = 0, total = 0, largest = MISSING;
    for (int i = 0; i < count * step; i += step) {
      if (value[i] != value[i]) continue;
      const Real weight = has_shares ? share[i] : 1;
      sum += weight * (value[i] / UNIT), total += weight, largest = greater(largest, value[i]);
    }
    *value = takes_largest ? largest : saturated<Real>(sum / total * UNIT), *share = total;
  };
  stage_pixels(1, tile.columns, [&](int, int x) INLINE {
    fold(values.at(0, x), shares.at(0, x), tile.rows, values.stride, is_weighted);
  });
  stage_pixels(1, 1, [&](int, int) INLINE {
    fold(values.data, shares.data, tile.columns, 1, true);
    const unsigned y = unsigned(tile.y) / args.grid.tile_height;
    const unsigned x = unsigned(tile.x) / args.grid.tile_width;
    *(Real*)address(args.summaries, tile.batch, tile.z, y, x) = *values.data;
    *(Real*)address(args.totals, tile.batch, tile.z, y, x) = *shares.data;
  });
}

KERNEL(fft_summary, FftSummary, double)
