// Which instructions a block issues, and what they cost the memory system, for the kernel report.
#pragma once
#include <algorithm>
#include <set>
#include <vector>

#include "launch.h"

class Counters {
 public:
  explicit Counters(Launch& launch) : totals_(launch.totals), issued_(launch.issued) {}

  const std::vector<Step>& trace() const { return trace_; }

  void start_block() { read_.clear(), written_.clear(), trace_.clear(), stage_ = 0; }
  void pass_barrier() { ++stage_; }

  // The accesses that are counted next belong to this instruction.
  [[gnu::noinline, gnu::cold]] void count_issue(u32 warp, u32 instruction) {
    ++issued_[instruction];
    trace_.push_back({warp, instruction, stage_, 0, 0});
  }

  // Lanes are served 128 bytes' worth at a time, and each of 32 banks gives one word in a cycle.
  void count_shared(const Addresses& at, Mask lanes, int size) {
    const int together = LANES / words_in(size);
    for (int first = 0; first < LANES; first += together) {
      const Mask group = lanes & ALL_LANES >> (LANES - together) << first;
      int depths[32] = {};
      for (u64 word : distinct(at, group, 4)) ++depths[word % 32];
      add_wavefronts(totals_.shared_wavefronts, std::ranges::max(depths));
    }
  }

  // Global memory moves in sectors of 32 bytes, four in a cycle.
  void count_global(const Addresses& at, Mask lanes, bool writes) {
    const std::set<u64> sectors = distinct(at, lanes, 32);
    totals_.sectors += sectors.size();
    add_wavefronts(totals_.global_wavefronts, (sectors.size() + 3) / 4);
    u32 fresh = 0;
    for (u64 sector : sectors) fresh += (writes ? written_ : read_).insert(sector).second;
    (writes ? totals_.sectors_written : totals_.sectors_read) += fresh;
    trace_.back().new_sectors = fresh;
  }

  // Local memory is interleaved, so that a warp's words lie side by side.
  void count_local(int size) { add_wavefronts(totals_.global_wavefronts, words_in(size)); }

 private:
  static int words_in(int size) { return std::max(size / 4, 1); }

  static std::set<u64> distinct(const Addresses& at, Mask lanes, int unit) {
    std::set<u64> units;
    for_lanes(lanes, [&](int l) { units.insert(at[l] / unit); });
    return units;
  }

  void add_wavefronts(u64& total, u32 count) { total += count, trace_.back().wavefronts += count; }

  Totals& totals_;
  u64* const issued_;
  std::vector<Step> trace_;
  u32 stage_ = 0;
  std::set<u64> read_, written_;  // the sectors that this block has touched
};
