// Maps pixels through a table of their plane's, which has a value for each bin.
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
  bool is_encoded;  // on a CPU: the table has a stored result for each stored value of 8 or 16 bits
  Slot values;
};

#ifndef __CUDACC__
template <class From, class To>
OUTLINED void translate_rows(const Tile& tile, const LookUp& args) {
  const Array &source = args.source.pixels, &target = args.target.pixels;
  const To* __restrict table = record_of<const To>(tile, args.table);
  const Offset from_step = source.stride[3], to_step = target.stride[3];
  const int columns = tile.columns;
  for (int y = 0; y < tile.rows; ++y) {
    const char* from = address(source, tile.batch, tile.z, tile.y + y, tile.x);
    char* to = address(target, tile.batch, tile.z, tile.y + y, tile.x);
    constexpr int AT_ONCE = 8;
    int x = 0;
    if (from_step == sizeof(From) && to_step == sizeof(To)) {
      for (; x + AT_ONCE <= columns; x += AT_ONCE) {
        UNROLL for (int i = 0; i < AT_ONCE; ++i)
          ((To*)to)[x + i] = table[((const From*)from)[x + i]];
      }
    }
    for (; x < columns; ++x) *(To*)(to + x * to_step) = table[*(const From*)(from + x * from_step)];
  }
}

// Only the sizes of the two types matter.
static void translate(const Tile& tile, const LookUp& args) {
  auto from = [&](auto stored) INLINE {
    using From = decltype(stored);
    switch (with_type(args.target.type, [](auto zero) INLINE { return sizeof zero; })) {
      case 1: return translate_rows<From, Byte>(tile, args);
      case 2: return translate_rows<From, Word>(tile, args);
      case 4: return translate_rows<From, unsigned>(tile, args);
      default: return translate_rows<From, unsigned long long>(tile, args);
    }
  };
  args.rule.bits == 8 ? from(Byte()) : from(Word());
}
#endif

template <class Real>
DEVICE void look_up_by_edges(Tile& tile, const LookUp& args, Plane<Real> values) {
  using V = Lanes<Real>;
  const Real* edges = record_of<const Real>(tile, args.edges);
  const Real* table = record_of<const Real>(tile, args.table);
  const int bins = args.bins;
  stage_own<Real>(tile, [=](int y, int x) INLINE {
    const V value = values(y, x);
    Tallies<Real> bin = {};
    for (int step = bins / 2; step; step /= 2) {
      const V edge = for_each_lane<V>(bin, [=](int at) INLINE { return edges[at + step]; });
      bin = edge <= value ? bin + step : bin;
    }
    const V found = for_each_lane<V>(bin, [=](int at) INLINE { return table[at]; });
    values.set(y, x, value == value ? found : value);
  });
}

template <class Real, class Bin>
DEVICE void look_up_by_keys(Tile& tile, const LookUp& args, Plane<Real> values, Bin bin_of) {
  const Real* table = record_of<const Real>(tile, args.table);
  turn_into_keys(values, region_of(tile), args.rule);
  stage_own_pixels(tile, [=](int y, int x) INLINE {
    const Key<Real> key = bits_of(*values.at(y, x));
    *values.at(y, x) = key == NO_KEY<Real> ? Real(MISSING) : table[bin_of(key)];
  });
}

template <class Real>
DEVICE void look_up(Tile& tile, const LookUp& args) {
#ifndef __CUDACC__
  if (args.is_encoded) return translate(tile, args);
#endif
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  fetch(tile, args.source, own_window(tile), values);
  if (args.edges.data)
    look_up_by_edges(tile, args, values);
  else if (args.splits.count)
    look_up_by_keys(tile, args, values, SplitBins<Real>(tile, args.splits));
  else
    look_up_by_keys(tile, args, values, [](Key<Real> key) INLINE { return key; });
  emit(tile, values, args.target);
}

template <>
constexpr bool CHAINS<LookUp> = true;

KERNEL(look_up, LookUp, float)
KERNEL(look_up, LookUp, double)
