// The mean by which an image exceeds a floor, where it does. Each tile leaves a sum and a count,
// and a second kernel adds them up in a fixed order: atomic additions would change the last bits.
#include "../runtime/reduce.cuh"
#include "records.cuh"

struct ExcessTotals {
  Grid grid;
  Source source;
  Source floor;  // may be absent, and is then `level`
  double level;
  Array sums, counts;  // doubles, one for each tile
  Slot values, floors, combining;
};

struct MeanOfTotals {
  Grid grid;             // a tile for each plane
  const double* totals;  // (planes, 2, parts)
  Index parts;
  double* means;
  Slot combining;
};

template <class Real>
DEVICE void excess_totals(Tile& tile, const ExcessTotals& args) {
  using V = Lanes<Real>;
  constexpr Real UNIT = 1 << 16;  // more than a tile has pixels, so that no sum overflows
  const bool has_floor = args.floor.pixels.data;
  const V level = splat<Real>(args.level), zero = {}, one = splat<Real>(1);
  const V largest = splat(LARGEST<Real>);
  const V lane = gather<Real>([](int index) INLINE { return Real(index); });
  const int rows = tile.rows, columns = tile.columns;
  const Window own{0, 0, 0, region_of(tile).rows, tile.width};
  const OwnPixels<Real> values = read_own<Real>(tile, args.source, own, args.values);
  const OwnPixels<Real> floors =
      has_floor ? read_own<Real>(tile, args.floor, own, args.floors) : values;
  V sum = {}, count = {};
  V error = {};  // of the sum's rounding, which Kahan's method takes back
  stage_runs<Axis::X, Real>(tile, rows, tile.width, [&](int y, int left) INLINE {
    V run_sum = {}, run_count = {};
    UNROLL for (int i = 0; i < RUN_VECTORS; ++i) {
      const int x = left + i * LANES<Real>;
      const V excess = values(y, x) - (has_floor ? floors(y, x) : level);
      const auto is_inside = lane + Real(i * LANES<Real>) < Real(columns - left);
      const auto counts = is_inside & (excess > zero) & (excess <= largest);
      run_sum += counts ? excess * (1 / UNIT) : zero, run_count += counts ? one : zero;
    }
    const V before = sum;
    run_sum -= error;
    sum += run_sum, error = (sum - before) - run_sum, count += run_count;
  });
  const double tile_sum = summed<double>(tile, args.combining, sum);
  const int tile_count = summed<int>(tile, args.combining, count);
  stage_pixels(1, 1, [&](int, int) INLINE {
    const Offset part = part_of(tile, args.grid);
    record_of<double>(tile, args.sums)[part] = tile_sum * UNIT;
    record_of<double>(tile, args.counts)[part] = tile_count;
  });
}

template <class Real>
DEVICE void mean_of_totals(Tile& tile, const MeanOfTotals& args) {
  const int parts = args.parts;
  const double* totals = (const double*)args.totals + 2 * Offset(tile.z) * parts;
  auto add_up = [&](const double* list) INLINE {
    using V = Lanes<double>;
    V sum = {};
    each_listed(list, parts, [&](V part) INLINE { sum += part == part ? part : V{}; });
    return summed<double>(tile, args.combining, sum);
  };
  const double sum = add_up(totals), count = add_up(totals + parts);
  stage_pixels(1, 1, [&](int, int) INLINE { args.means[tile.z] = count > 0 ? sum / count : 0; });
}

KERNEL(excess_totals, ExcessTotals, float)
KERNEL(excess_totals, ExcessTotals, double)
KERNEL(mean_of_totals, MeanOfTotals, double)
