// Finds conflicting accesses that nothing orders. Each piece of memory remembers who last wrote it
// and who has read it since, so a race shows whichever of its two accesses runs first.
#pragma once
#include <algorithm>
#include <cstring>
#include <unordered_map>
#include <vector>

#include "warp.h"

// Some lanes of one warp at one time. From the low bits up, `time` holds the warp, whether the
// access was atomic, and the tick of the clock. It is zero if there has been no access.
struct Stamp {
  static constexpr u32 SEVERAL_WARPS = 63, ATOMIC = 64, TICK = 128;
  u32 time;
  Mask lanes;

  u32 warp() const { return time & SEVERAL_WARPS; }
};

// Ticks at the start of a block, at each barrier, and when lanes of a warp synchronise.
class Clock {
 public:
  explicit Clock(int warps) : last_met_(warps * LANES) {}

  void start_block() { block_start_ = phase_start_ = tick(); }
  void pass_barrier() { phase_start_ = tick(); }

  // Each of the lanes now comes after all that any of them came after: a vector clock.
  void synchronise(int warp, Mask lanes) {
    Row* rows = &last_met_[warp * LANES];
    const u32 now = tick();
    Row met = each_lane([&](int l) { return holds(lanes, l) ? now : 0; });
    if (lanes != ALL_LANES)
      for_lanes(lanes, [&](int lane) {
        met = each_lane([&](int l) { return std::max(met[l], rows[lane][l]); });
      });
    for_lanes(lanes, [&](int lane) { rows[lane] = met; });
  }

  struct Times {
    u32 block_start, phase_start, now;
  };
  Times times() const { return {block_start_, phase_start_, now_}; }

  Stamp stamp(int warp, int lane) const { return {now_ | warp, 1u << lane}; }
  bool is_of_this_block(Stamp stamp) const { return stamp.time >= block_start_; }

  // Blocks do not share their shared memory, so there an earlier block's access is no conflict.
  template <Space SPACE>
  bool orders(Stamp earlier, Stamp later) const {
    if (earlier.time < phase_start_)
      return SPACE == Space::Shared || !earlier.time || is_of_this_block(earlier);
    if (earlier.warp() != later.warp()) return false;
    const Mask others = earlier.lanes & ~later.lanes;
    return !others || have_met_since(earlier.time, others, later);
  }

  // Adds an access to those that a later one must come after.
  template <Space SPACE>
  void join(Stamp& all, Stamp access) const {
    if (all.time == access.time)
      all.lanes |= access.lanes;
    else if (orders<SPACE>(all, access))
      all = access;
    else if (all.warp() == access.warp() && is_of_this_block(all))
      all = {access.time, all.lanes | access.lanes};
    else if (is_of_this_block(all))  // else it stays, since nothing can come after another block
      all.time = access.time | Stamp::SEVERAL_WARPS;
  }

 private:
  u32 tick() {
    if (!(now_ += Stamp::TICK)) throw Fault{"more barriers than the check for races can count", 0};
    return now_;
  }

  [[gnu::noinline]] bool have_met_since(u32 time, Mask others, Stamp thread) const {
    const Row& met = last_met_[thread.warp() * LANES + first_of(thread.lanes)];
    return !(others & lanes_where([&](int l) { return met[l] <= time; }));
  }

  u32 now_ = 0, block_start_ = 0, phase_start_ = 0;
  std::vector<Row> last_met_;  // for each thread, and each lane of its warp
};

// The histories of an address space. They are kept in pages, which are made when first touched.
// A page has one history for each piece as large as its smallest access so far.
template <Space SPACE>
class Shadow {
 public:
  explicit Shadow(const Clock& clock) : clock_(clock) {}

  // A short cut for nearly all plain accesses: those that meet one history, which has seen no
  // write since the last barrier. Returns the lanes that are left for `read` or `write`.
  template <bool WRITES>
  [[gnu::noinline]] Mask settle(const Addresses& at, Mask lanes, int size, int warp) {
    const auto [block_start, phase_start, now] = clock_.times();
    const u32 time = now | warp, shift = std::countr_zero(unsigned(size));
    const auto is_past = [&](u32 t) { return t - block_start < phase_start - block_start; };
    const auto is_void = [&](u32 t) { return SPACE == Space::Shared ? t < block_start : t == 0; };
    Mask left = 0;
    for (Mask bit; lanes; lanes ^= bit) {
      bit = lanes & -lanes;
      const u64 address = at[first_of(lanes)];
      const Found& found = slot(address);
      if (found.number != address / PAGE_BYTES || found.shift != shift) [[unlikely]] {
        left |= bit;
        continue;
      }
      auto& [written, read] = found.histories[address % PAGE_BYTES >> shift];
      const bool is_unread = is_void(read.time) | is_past(read.time);
      if constexpr (WRITES) {
        if (is_unread & (is_void(written.time) | (SPACE == Space::Shared && is_past(written.time))))
          written = {time, bit};
        else
          left |= bit;
      } else {
        const bool is_own = read.time == time;
        const bool is_ready = is_past(written.time) | (SPACE == Space::Global && !written.time);
        if (!is_ready | (!is_unread & !is_own & (read.warp() == u32(warp)))) [[unlikely]]
          left |= bit;
        else if (SPACE == Space::Shared || is_unread | (read.time >= block_start))
          read = {time | (Stamp::SEVERAL_WARPS & (u32(is_unread | is_own) - 1)),
                  (read.lanes & -u32(is_own)) | bit};
      }
    }
    return left;
  }

  [[gnu::noinline]] void read(u64 address, int size, Stamp thread) {
    for_histories(address, size, [&](History& history, int, int) {
      require_written(history, thread);
      require_order(history.written, thread, "written");
      clock_.join<SPACE>(history.read, thread);
    });
  }

  // Stores to global memory do not conflict if they leave it as it is.
  [[gnu::noinline]] void write(u64 address, int size, Stamp thread, const char* before,
                               const char* after) {
    for_histories(address, size, [&](History& history, int start, int bytes) {
      const bool commutes = SPACE == Space::Global && history.written.time &&
                            !(history.written.time & Stamp::ATOMIC) &&
                            !std::memcmp(before + start, after + start, bytes);
      note_write(history, thread, commutes);
    });
  }

  [[gnu::noinline]] void update_atomically(u64 address, int size, Stamp thread) {
    thread.time |= Stamp::ATOMIC;
    for_histories(address, size, [&](History& history, int, int) {
      require_written(history, thread);
      note_write(history, thread, history.written.time & Stamp::ATOMIC);
    });
  }

 private:
  static constexpr int PAGE_BYTES = 1024, RECENT_BITS = 9;

  struct History {
    Stamp written, read;
  };
  using Page = std::vector<History>;
  struct Found {
    u64 number = ~u64(0);
    History* histories;
    u32 shift;  // the logarithm of a piece's size
  };

  void note_write(History& history, Stamp thread, bool commutes) {
    require_order(history.read, thread, "accessed");
    if (commutes) return clock_.join<SPACE>(history.written, thread);
    require_order(history.written, thread, "written");
    // A later write that commutes with this one must still come after the one that it replaces.
    if (history.written.time > history.read.time) history.read = history.written;
    history.written = thread;
  }

  void require_written(const History& history, Stamp thread) const {
    if (SPACE == Space::Shared && !clock_.is_of_this_block(history.written))
      throw Fault{"read of shared memory that was not written", first_of(thread.lanes)};
  }

  void require_order(Stamp earlier, Stamp thread, const char* verb) const {
    if (!clock_.orders<SPACE>(earlier, thread)) report(earlier, thread, verb);
  }

  [[noreturn, gnu::noinline]] void report(Stamp earlier, Stamp thread, std::string verb) const {
    const std::string message =
        SPACE == Space::Shared
            ? "missing barrier: another thread has just " + verb + " this shared memory"
        : clock_.is_of_this_block(earlier)
            ? "race in global memory: another thread has " + verb + " it since the last barrier"
            : "race in global memory: another block has " + verb + " it";
    throw Fault{message, first_of(thread.lanes)};
  }

  // Accesses are aligned, so none crosses a page.
  template <class Function>
  [[gnu::always_inline]] void for_histories(u64 address, int size, Function function) {
    Found& found = slot(address);
    if (found.number != address / PAGE_BYTES || size < 1 << found.shift)
      found = find(address / PAGE_BYTES, size);
    const int bytes = 1 << found.shift;
    History* history = &found.histories[address % PAGE_BYTES >> found.shift];
    int start = 0;
    do function(*history++, start, bytes);
    while ((start += bytes) < size);
  }

  // Where the page of an address is noted, if it was used lately. The hash is Fibonacci's.
  Found& slot(u64 address) {
    const u64 number = address / PAGE_BYTES;
    return recent_[SPACE == Space::Shared ? number % std::size(recent_)
                                          : number * 0x9e3779b97f4a7c15 >> (64 - RECENT_BITS)];
  }

  // Makes the page if it is new, and splits its pieces if they are larger than `size`.
  [[gnu::noinline]] Found find(u64 number, int size) {
    Page& page = pages_[number];
    if (const size_t pieces = PAGE_BYTES / size; page.size() < pieces) {
      Page finer(pieces);
      if (!page.empty())
        for (size_t k = 0; k < pieces; ++k) finer[k] = page[k * page.size() / pieces];
      page = std::move(finer);
    }
    return {number, page.data(), u32(std::countr_zero(PAGE_BYTES / page.size()))};
  }

  const Clock& clock_;
  std::unordered_map<u64, Page> pages_;
  Found recent_[1 << RECENT_BITS];
};
