// Sorts the pixels of a plane of scratch by their values.
//
// It is a radix sort from the lowest digit up. Each of the SORTERS counts the digits in its own
// share of the list, and later moves that share.
#pragma once
#include "math.cuh"

// A Spot is a pixel's offset in its plane, or a number of pixels. Shared memory holds fewer than
// 2^16 values.
#ifdef __CUDACC__
constexpr int SORTERS = 256;
using Spot = unsigned short;
#define UNROLL_BY_FOUR _Pragma("unroll 4")
#else
constexpr int SORTERS = 1;
using Spot = unsigned;
#define UNROLL_BY_FOUR _Pragma("GCC unroll 4")
#endif

struct RadixSort {
  double key_bias;  // adding it to an integer leaves that in the lowest bits
  int key_bits, digit_bits;
  Slot spots;  // the list, which ends up sorted
  Slot spare, keys, counters, totals;
};

// Returns a slot as an array of any type.
template <class T>
DEVICE T* array_at(const Tile& tile, Slot slot) {
  return tile.plane<T>(slot).data;
}

// The counters of all sorters for digit 0, then for digit 1, and so on.
struct DigitCounters {
  static constexpr unsigned GROUP = 16;
  Spot *counters, *totals;
  int digits;

  // Gaps between the groups spread a GPU's threads over the banks of its shared memory.
  DEVICE Spot& at(unsigned i) const { return counters[SORTERS == 1 ? i : i + i / GROUP * 2]; }
  DEVICE Spot& operator()(unsigned digit, unsigned sorter) const {
    return (&at(sorter))[digit * (&at(SORTERS) - counters)];
  }

  // Replaces each counter by the sum of those before it.
  DEVICE void accumulate() const {
    Spot* group_totals = totals + SORTERS;
    auto sum_of = [](const Spot* terms, int count) INLINE {
      unsigned sum = 0;
      for (int i = 0; i < count; ++i) sum += terms[i];
      return sum;
    };
    if constexpr (SORTERS > 1) {
      stage_pixels(1, SORTERS,
                   [&](int, int i) INLINE { totals[i] = sum_of(&at(i * digits), digits); });
      stage_pixels(1, SORTERS / GROUP,
                   [&](int, int i) INLINE { group_totals[i] = sum_of(totals + i * GROUP, GROUP); });
    }
    stage_pixels(1, SORTERS, [&](int, unsigned i) INLINE {
      unsigned sum = sum_of(group_totals, i / GROUP) + sum_of(totals + i - i % GROUP, i % GROUP);
      Spot* own = &at(i * digits);
      for (int j = 0, count = digits; j < count; ++j) {
        const unsigned next = sum + own[j];
        own[j] = sum, sum = next;
      }
    });
  }
};

// Returns where the unsorted list must be put, so that the last pass writes to `sort.spots`.
DEVICE Spot* unsorted_spots(const Tile& tile, const RadixSort& sort) {
  const int passes = (sort.key_bits + sort.digit_bits - 1) / sort.digit_bits;
  return array_at<Spot>(tile, passes % 2 ? sort.spare : sort.spots);
}

template <class Real>
using SortKey = decltype(bits_of(Real()));

// Puts the pixels of `height` rows from `top` on into the unsorted list, after the first `listed`.
template <class Real>
DEVICE void list_spots(const Tile& tile, const RadixSort& sort, Plane<Real> values, int top,
                       int height, int width, int listed) {
  using Key = SortKey<Real>;
  const Plane<Key> keys{array_at<Key>(tile, sort.keys), values.stride};
  const Real bias = sort.key_bias;
  stage<Real>(height, width, [=](int y, int x) INLINE {
    constexpr int SIGN = 8 * sizeof(Key) - 1;
    const auto bits = reinterpreted<Lanes<Key>>(values(top + y, x) + bias);
    keys.set(top + y, x, bits ^ (-(bits >> SIGN) | Key(1) << SIGN));  // in the values' order
  });
  Spot* spots = unsorted_spots(tile, sort) + listed;
  stage_pixels(height, width,
               [=](int y, int x) INLINE { spots[y * width + x] = (top + y) * values.stride + x; });
}

// Sorts the `count` spots that have been listed. Those of missing pixels may end up anywhere.
template <class Real>
OUTLINED void sort_spots(const Tile& tile, const RadixSort& sort, int count) {
  const SortKey<Real>* keys = array_at<SortKey<Real>>(tile, sort.keys);
  Spot* from = unsorted_spots(tile, sort);
  Spot* to = array_at<Spot>(tile, sort.spots);
  if (to == from) to = array_at<Spot>(tile, sort.spare);
  const DigitCounters counters{array_at<Spot>(tile, sort.counters),
                               array_at<Spot>(tile, sort.totals), 1 << sort.digit_bits};
  const int share = (count + SORTERS - 1) / SORTERS;
  ROLLED for (int shift = 0, end = sort.key_bits; shift < end; shift += sort.digit_bits) {
    auto for_each_in_share = [=](int sorter, auto body) INLINE {
      const Spot *first = from + sorter * share, *last = from + min_of((sorter + 1) * share, count);
      UNROLL_BY_FOUR for (const Spot* at = first; at < last; ++at)
          body(*at, counters(keys[*at] >> shift & (counters.digits - 1), sorter));
    };
    stage_pixels(1, SORTERS, [=](int, int sorter) INLINE {
      for (int digit = 0; digit < counters.digits; ++digit) counters(digit, sorter) = 0;
      for_each_in_share(sorter, [](Spot, Spot& counter) INLINE { ++counter; });
    });
    counters.accumulate();
    stage_pixels(1, SORTERS, [=](int, int sorter) INLINE {
      for_each_in_share(sorter, [=](Spot spot, Spot& counter) INLINE { to[counter++] = spot; });
    });
    Spot* sorted = to;
    to = from, from = sorted;
  }
}
