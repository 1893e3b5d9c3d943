// Sets that are held in the bits of one register.
#pragma once
#include "tile.cuh"

#ifdef __CUDACC__

using Bits = unsigned;

DEVICE int count_of(Bits set) { return __popc(set); }
DEVICE int lowest_of(Bits set) { return __ffs(set) - 1; }

#else

using Bits = unsigned long long;

DEVICE int count_of(Bits set) { return __builtin_popcountll(set); }
DEVICE int lowest_of(Bits set) { return __builtin_ctzll(set); }

#endif

constexpr int BITS = 8 * sizeof(Bits);

// Returns the member of each lane's set that has n others below it. It counts the members in all
// pairs of bits, all fours and so on, and then descends into the half that holds the wanted one.
DEVICE Lanes<Bits> nth_of(Lanes<Bits> sets, Lanes<Bits> n) {
  constexpr int LEVELS = BITS == 64 ? 6 : 5;
  Lanes<Bits> counts[LEVELS] = {sets}, found = {};
  UNROLL for (int level = 1; level < LEVELS; ++level) {
    const int half = 1 << (level - 1);
    const Bits lower_halves = ~Bits(0) / ((Bits(1) << half) + 1);
    counts[level] = (counts[level - 1] & lower_halves) + (counts[level - 1] >> half & lower_halves);
  }
  UNROLL for (int level = LEVELS - 1; level >= 0; --level) {
    const int half = 1 << level;
    const Lanes<Bits> lower = counts[level] >> found & ((Bits(1) << half) - 1);
    const auto is_lower = n < lower;
    n = is_lower ? n : n - lower, found = is_lower ? found : found + half;
  }
  return found;
}
