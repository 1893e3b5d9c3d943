// Sorts a short list with a bitonic network, and counts its equal values.
#include "../runtime/gather.cuh"
#include "../runtime/order.cuh"

struct SortLists {
  Grid grid;          // a tile for each plane
  const char* lists;  // (planes, length), with NaN for a missing pixel
  Index length;
  Index padded;       // a power of 2
  char* sorted;       // (planes, padded), with infinities at the end
  long long* counts;  // the same shape: the length of a run of equal values, at its last
  char* work;         // the same shape
};

// The list runs down each lane in turn, so that all but a few steps compare whole Lanes.
template <class Real>
struct ListInLanes {
  Real* values;
  int row_bits;

  DEVICE int rows() const { return 1 << row_bits; }
  DEVICE Real& operator[](int i) const {
    return values[(i & (rows() - 1)) * LANES<Real> + (i >> row_bits)];
  }

  // Orders each value whose index lacks the bit `distance`, and the one at its index ^ `flips`.
  DEVICE void order_pairs(int distance, int flips) const {
    auto first_of = [=](int pair) INLINE { return pair + (pair & -distance); };
    if (LANES<Real> == 1 || distance < rows()) {
      stage_pixels(1, rows() / 2, [&](int, int pair) INLINE {
        Real* lower = values + first_of(pair) * LANES<Real>;
        Real* upper = values + (first_of(pair) ^ flips) * LANES<Real>;
        const Lanes<Real> a = load(lower), b = load(upper);
        store(lower, lesser(a, b)), store(upper, greater(a, b));
      });
    } else {
      using V = Lanes<Real>;
      const int lane_flips = flips >> row_bits, row_flips = flips & (rows() - 1);
      const auto is_lower =
          gather<Real>([&](int lane) INLINE { return Real(lane & distance >> row_bits); }) == 0;
      auto ordered = [&](int row) INLINE {
        const Real* others = values + (row ^ row_flips) * LANES<Real>;
        const V own = load(values + row * LANES<Real>);
        const V other = gather<Real>([=](int lane) INLINE { return others[lane ^ lane_flips]; });
        return is_lower ? lesser(own, other) : greater(own, other);
      };
      stage_pixels(1, rows() / 2, [&](int, int row) INLINE {
        const int mirrored = rows() - 1 - row;
        const V first = ordered(row), second = ordered(mirrored);
        store(values + row * LANES<Real>, first), store(values + mirrored * LANES<Real>, second);
      });
    }
  }
};

template <class Real>
DEVICE void sort_lists(Tile& tile, const SortLists& args) {
  const int length = args.length, padded = args.padded;
  const Real* given = (const Real*)args.lists + Offset(tile.z) * length;
  Real* sorted = (Real*)args.sorted + Offset(tile.z) * padded;
  long long* counts = (long long*)args.counts + Offset(tile.z) * padded;
  ListInLanes<Real> list{(Real*)args.work + Offset(tile.z) * padded, 0};
  while (list.rows() * LANES<Real> < padded) ++list.row_bits;

  stage_pixels(1, padded, [=](int, int i) INLINE {
    list.values[i] = i < length && given[i] == given[i] ? given[i] : Real(INFINITE);
  });
  ROLLED for (int half = 1; half < padded; half *= 2) {
    ROLLED for (int distance = half; distance; distance /= 2)
      list.order_pairs(distance, distance == half ? 2 * half - 1 : distance);
  }
  stage_pixels(1, padded, [=](int, int i) INLINE { sorted[i] = list[i]; });
  stage_pixels(1, padded, [=](int, int i) INLINE {
    const Real value = sorted[i];
    const bool is_last = value < (i + 1 < padded ? sorted[i + 1] : Real(INFINITE));
    int first = i;
    while (is_last && first && sorted[first - 1] == value) --first;
    counts[i] = is_last ? i + 1 - first : 0;
  });
}

KERNEL(sort_lists, SortLists, float)
KERNEL(sort_lists, SortLists, double)
