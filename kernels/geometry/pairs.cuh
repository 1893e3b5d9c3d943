// A CPU's vectors of pairs of floats, which take half as many loads as single ones.
#pragma once
#include <utility>

#include "../runtime/gather.cuh"
#include "../runtime/math.cuh"

// Returns the lane of `unzipped` that gets pair k of its first or its second argument. In this
// order no value leaves its 16 bytes, so one instruction does it.
constexpr int zipped_lane(int argument, int k) { return k / 2 * 4 + 2 * argument + k % 2; }

template <int HALF, int... LANE>
DEVICE Floats halves_of(Floats a, Floats b, std::integer_sequence<int, LANE...>) {
  constexpr auto from = [](int lane) {
    return lane % 4 / 2 * LANES<float> + lane / 4 * 4 + lane % 2 * 2 + HALF;
  };
#ifdef __clang__
  return __builtin_shufflevector(a, b, from(LANE)...);
#else
  return __builtin_shuffle(a, b, Lanes<int>{from(LANE)...});
#endif
}

struct Unzipped {
  Floats low, high;
};

DEVICE Unzipped unzipped(Doubles a, Doubles b) {
  constexpr auto lanes = std::make_integer_sequence<int, LANES<float>>();
  return {halves_of<0>(Floats(a), Floats(b), lanes), halves_of<1>(Floats(a), Floats(b), lanes)};
}

// Reads COUNT neighbours along a row, from each lane's index on.
template <int COUNT, class Real, class Whole>
DEVICE void gather_neighbours(const Real* row, const Whole* indices, Lanes<Real>* pixels) {
  if constexpr (sizeof(Real) == 4 && COUNT % 2 == 0) {
    UNROLL for (int j = 0; j < COUNT; j += 2) {
      auto pairs = [=](int argument) INLINE {
        return gather<double>([=](int k) INLINE {
          double pair;
          std::memcpy(&pair, row + j + indices[zipped_lane(argument, k)], sizeof pair);
          return pair;
        });
      };
      const auto [low, high] = unzipped(pairs(0), pairs(1));
      pixels[j] = low, pixels[j + 1] = high;
    }
  } else {
    UNROLL for (int j = 0; j < COUNT; ++j)
      pixels[j] = gather<Real>([=](int lane) INLINE { return (row + j)[indices[lane]]; });
  }
}

// Returns whether indices that are not negative rise by one. It compares two at a time.
template <int COUNT>
DEVICE bool are_consecutive(const int* indices) {
  constexpr unsigned long long BOTH = 1ull << 32 | 1;
  const unsigned long long first_pair = unsigned(indices[0]) * BOTH + (1ull << 32);
  if (indices[COUNT - 1] != indices[0] + COUNT - 1) return false;
  unsigned long long missteps = 0;
  UNROLL for (int lane = 0; lane < COUNT; lane += 2) {
    unsigned long long pair;
    std::memcpy(&pair, indices + lane, sizeof pair);
    missteps |= pair ^ (first_pair + lane * BOTH);
  }
  return !missteps;
}
