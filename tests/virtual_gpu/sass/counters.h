// What a warp's access costs the memory system, for the kernel report.
#pragma once
#include <algorithm>
#include <set>

#include "launch.h"

class Counters {
 public:
  explicit Counters(Totals& totals) : totals_(totals) {}

  void start_block() { read_.clear(), written_.clear(); }

  // Lanes are served 128 bytes' worth at a time, and each of 32 banks gives one word in a cycle.
  void count_shared(const Addresses& at, Mask lanes, int size) {
    const int together = LANES / words_in(size);
    for (int first = 0; first < LANES; first += together) {
      const Mask group = lanes & ALL_LANES >> (LANES - together) << first;
      int depths[32] = {};
      for (u64 word : distinct(at, group, 4)) ++depths[word % 32];
      totals_.shared_wavefronts += std::ranges::max(depths);
    }
  }

  // Global memory moves in sectors of 32 bytes, four in a cycle.
  void count_global(const Addresses& at, Mask lanes, bool writes) {
    const std::set<u64> sectors = distinct(at, lanes, 32);
    totals_.sectors += sectors.size();
    totals_.global_wavefronts += (sectors.size() + 3) / 4;
    for (u64 sector : sectors)
      (writes ? totals_.sectors_written : totals_.sectors_read) +=
          (writes ? written_ : read_).insert(sector).second;
  }

  // Local memory is interleaved, so that a warp's words lie side by side.
  void count_local(int size) { totals_.global_wavefronts += words_in(size); }

 private:
  static int words_in(int size) { return std::max(size / 4, 1); }

  static std::set<u64> distinct(const Addresses& at, Mask lanes, int unit) {
    std::set<u64> units;
    for_lanes(lanes, [&](int l) { units.insert(at[l] / unit); });
    return units;
  }

  Totals& totals_;
  std::set<u64> read_, written_;  // the sectors that this block has touched
};
