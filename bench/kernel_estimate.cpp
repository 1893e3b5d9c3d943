// Replays the trace of one block on a multiprocessor, cycle by cycle, for kernel_estimate.py.
// Whenever a block ends, another like it begins.
#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

// All times are in cycles. These are assumptions, and none has been checked against a GPU.
constexpr double DRAM_LATENCY = 500, L1_LATENCY = 34, SHARED_LATENCY = 24, OTHER_LATENCY = 20;
constexpr double OPERAND_READ = 8, JUMP = 10, BARRIER = 20, BLOCK_START = 100;
// How far L1, and DRAM for a store, may be booked ahead before a warp has to wait.
constexpr double L1_QUEUE = 64, STORE_QUEUE = 2000;

constexpr int SCHEDULERS = 4, PIPES = 8, SCOREBOARDS = 8;
constexpr int WARM_UP = 2;  // blocks that end in each place before the measurement begins
constexpr double NEVER = std::numeric_limits<double>::infinity();

enum class Access : int { None, Shared, Load, Store };

// One instruction of one warp.
struct Event {
  Access access;
  int pipe, pipe_cycles;
  int schedule;
  int jumps, waits_at_barrier;
  int wavefronts;
  float dram_cycles;

  // The compiler's schedule. The last scoreboard stands for none, and is never awaited.
  int stall() const { return std::max(schedule & 15, 1); }
  bool yields() const { return !(schedule >> 4 & 1); }
  int result_scoreboard() const { return schedule >> 5 & 7; }
  int operand_scoreboard() const { return schedule >> 8 & 7; }
  bool awaits(int scoreboard) const { return schedule >> (11 + scoreboard) & 1; }
};

struct Warp {
  const Event *next, *end;
  double ready;  // for its next instruction, as far as it depends on no other warp
  double scoreboards[SCOREBOARDS] = {};
  bool is_at_barrier = false;
};

struct Scheduler {
  double pipes[PIPES] = {};  // when each is free
  double idle_until = 0;
  int favourite = 0;  // the warp that it tries first
};

// The place of one resident block.
struct Place {
  int running = 0, at_barrier = 0;  // warps
  int blocks_ended = 0;
  double measured_since = 0;
};

class Multiprocessor {
 public:
  // Warp k has the events from starts[k] to starts[k + 1].
  Multiprocessor(const Event* events, const int* starts, int warps, int resident, int rounds)
      : events_(events),
        starts_(starts),
        block_warps_(warps),
        rounds_(rounds),
        warps_(warps * resident),
        places_(resident) {
    // Blocks that began together would stay in step, which they do not on a GPU.
    for (int place = 0; place < resident; ++place)
      begin_block(place, 0.37 * place * starts[warps] / SCHEDULERS);
  }

  double cycles_per_block() {
    while (places_measured_ < places_.size()) {
      for (int s = 0; s < SCHEDULERS; ++s)
        if (schedulers_[s].idle_until <= now_) schedule(s);
      const auto first = std::ranges::min_element(schedulers_, {}, &Scheduler::idle_until);
      now_ = std::max(now_ + 1, std::ceil(first->idle_until));
    }
    return 1 / blocks_per_cycle_;
  }

 private:
  // Issues one instruction, if any of this scheduler's warps can.
  void schedule(int index) {
    Scheduler& scheduler = schedulers_[index];
    const int count = (warps_.size() - index + SCHEDULERS - 1) / SCHEDULERS;
    double soonest = NEVER;
    for (int k = 0, turn = scheduler.favourite; k < count; ++k, ++turn) {
      if (turn >= count) turn = 0;
      const int id = index + SCHEDULERS * turn;
      const double when = earliest_issue(warps_[id], scheduler);
      if (when <= now_) {
        scheduler.favourite = turn + warps_[id].next->yields();
        return issue(id, scheduler);
      }
      soonest = std::min(soonest, when);
    }
    scheduler.idle_until = soonest;
  }

  double earliest_issue(const Warp& warp, const Scheduler& scheduler) const {
    if (warp.next == warp.end || warp.is_at_barrier) return NEVER;
    if (warp.ready > now_) return warp.ready;
    double when = scheduler.pipes[warp.next->pipe];
    if (warp.next->access != Access::None) when = std::max(when, l1_free_ - L1_QUEUE);
    if (warp.next->access == Access::Store) when = std::max(when, dram_free_ - STORE_QUEUE);
    return when;
  }

  void issue(int id, Scheduler& scheduler) {
    Warp& warp = warps_[id];
    const Event& event = *warp.next++;
    const bool is_access = event.access != Access::None;
    postpone(warp.scoreboards[event.result_scoreboard()],
             is_access ? access(event) : now_ + OTHER_LATENCY);
    postpone(warp.scoreboards[event.operand_scoreboard()],
             is_access ? l1_free_ : now_ + OPERAND_READ);
    scheduler.pipes[event.pipe] = now_ + event.pipe_cycles;
    warp.ready = now_ + event.stall() + event.jumps * JUMP;

    const int place = id / block_warps_;
    if (warp.next == warp.end) {
      if (--places_[place].running == 0) end_block(place);
      return;
    }
    for (int k = 0; k < SCOREBOARDS; ++k)
      if (warp.next->awaits(k)) postpone(warp.ready, warp.scoreboards[k]);
    warp.is_at_barrier = event.waits_at_barrier;
    if (warp.is_at_barrier && ++places_[place].at_barrier == block_warps_) pass_barrier(place);
  }

  // Books L1 and DRAM, and returns when the result arrives.
  double access(const Event& event) {
    l1_free_ = std::max(l1_free_, now_) + event.wavefronts;
    if (event.dram_cycles > 0) {
      dram_free_ = std::max(dram_free_, now_) + event.dram_cycles;
      if (event.access == Access::Load)
        return std::max(l1_free_ + DRAM_LATENCY, dram_free_ + DRAM_LATENCY / 2);
    }
    return l1_free_ + (event.access == Access::Shared ? SHARED_LATENCY : L1_LATENCY);
  }

  void pass_barrier(int place) {
    places_[place].at_barrier = 0;
    for (int k = 0; k < block_warps_; ++k) {
      Warp& warp = warps_[place * block_warps_ + k];
      warp.is_at_barrier = false, postpone(warp.ready, now_ + BARRIER);
    }
    wake_schedulers();
  }

  void end_block(int index) {
    Place& place = places_[index];
    if (++place.blocks_ended == WARM_UP) place.measured_since = now_;
    if (place.blocks_ended == WARM_UP + rounds_)
      blocks_per_cycle_ += rounds_ / (now_ - place.measured_since), ++places_measured_;
    begin_block(index, now_ + BLOCK_START);
  }

  void begin_block(int place, double when) {
    places_[place].running = block_warps_;
    for (int k = 0; k < block_warps_; ++k)
      warps_[place * block_warps_ + k] = {events_ + starts_[k], events_ + starts_[k + 1], when};
    wake_schedulers();
  }

  void wake_schedulers() {
    for (Scheduler& scheduler : schedulers_) scheduler.idle_until = 0;
  }

  static void postpone(double& time, double until) { time = std::max(time, until); }

  const Event* const events_;
  const int* const starts_;
  const int block_warps_, rounds_;
  std::vector<Warp> warps_;
  std::vector<Place> places_;
  Scheduler schedulers_[SCHEDULERS];
  double now_ = 0, l1_free_ = 0, dram_free_ = 0, blocks_per_cycle_ = 0;
  size_t places_measured_ = 0;
};

extern "C" [[gnu::visibility("default")]] double cycles_per_block(const Event* events,
                                                                  const int* starts, int warps,
                                                                  int resident, int rounds) {
  return Multiprocessor(events, starts, warps, resident, rounds).cycles_per_block();
}
