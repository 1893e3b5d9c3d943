// Maps pixels through a table of their plane's, which has a value for each bin.
#include "../runtime/gather.cuh"
#include "radix.cuh"

struct LookUp {
  Grid grid;
  Source source;
  Target target;
  KeyRule rule;
  Splits splits;
  Array edges;  // if present, the sorted values at which the bins begin
  Index bins;   // with edges, a power of 2
  Array table;
  Slot values;
};

// The binary searches of a run take their steps together, since each waits for its loads.
template <class Real>
DEVICE void look_up_by_edges(Tile& tile, const LookUp& args, OwnPixels<Real> pixels) {
  using Bins = Lanes<Key<Real>>;
  const Real* edges = record_of<const Real>(tile, args.edges);
  const Real* table = record_of<const Real>(tile, args.table);
  const unsigned count = args.bins;
  auto entries = [](const Real* list, Bins bins) INLINE {
    Key<Real> places[LANES<Real>];
    store(places, bins);
    return gather<Real>([&](int lane) INLINE { return list[places[lane]]; });
  };
  emit_runs(tile, args.target, args.values, pixels, [=](auto& values) INLINE {
    constexpr int RUN = sizeof values / sizeof values[0];
    Bins bins[RUN] = {};
    for (unsigned step = count / 2; step; step /= 2) {
      ROLLED for (int i = 0; i < RUN; ++i)
        bins[i] += entries(edges + step, bins[i]) <= values[i] ? Bins{} + step : Bins{};
    }
    ROLLED for (int i = 0; i < RUN; ++i)
      values[i] = values[i] == values[i] ? entries(table, bins[i]) : values[i];
  });
}

template <class Real>
DEVICE void look_up(Tile& tile, const LookUp& args) {
  const OwnPixels<Real> pixels = read_own<Real>(tile, args.source, own_window(tile), args.values);
  if (args.edges.data) return look_up_by_edges(tile, args, pixels);
  const Real* table = record_of<const Real>(tile, args.table);
  const Plane<Real> result = canvas<Real>(tile, args.target, args.values);
  auto map = [&](auto bin_of) INLINE {
    stage_keys(pixels, region_of(tile), args.rule, 0, [=](int y, int x, Key<Real> key) INLINE {
      *result.at(y, x) = key == NO_KEY<Real> ? Real(MISSING) : table[bin_of(key)];
    });
  };
  if (args.splits.count)
    map(SplitBins<Real>(tile, args.splits));
  else
    map([](Key<Real> key) INLINE { return key; });
  emit(tile, result, args.target);
}

template <>
constexpr bool CHAINS<LookUp> = true;

KERNEL(look_up, LookUp, float)
KERNEL(look_up, LookUp, double)
