// Runs blocks, one at a time. Each warp runs in turn until it has exited or waits for the others.
#pragma once
#include <string_view>
#include <utility>

#include "divergence.h"
#include "memory.h"

class Block {
 public:
  explicit Block(Launch& launch)
      : launch_(launch),
        threads_(launch.block[0] * launch.block[1] * launch.block[2]),
        warps_((threads_ + LANES - 1) / LANES),
        rows_(warps_.size() * launch.rows),
        constants_(launch.constant_count),
        clock_(warps_.size()),
        counters_(launch),
        memory_(launch, clock_, counters_, warps_.size()) {
    for (size_t k = 0; k < constants_.size(); ++k)
      constants_[k].fill(value_of(launch.constants[k]));
    for (size_t k = 0; k < warps_.size(); ++k) set_up(warps_[k], k);
  }

  void run(u64 index) {
    clock_.start_block(), counters_.start_block();
    const u64 across = launch_.grid[0], down = launch_.grid[1];
    for (RunningWarp& w : warps_) {
      w.special(Special::Ctaid_x).fill(index % across);
      w.special(Special::Ctaid_y).fill(index / across % down);
      w.special(Special::Ctaid_z).fill(index / across / down);
      w.paths.start(low_bits(threads_ - w.index * LANES));
    }
    do run_warps();
    while (pass_barrier());
  }

  const std::vector<Step>& trace() const { return counters_.trace(); }

  // Where a fault has happened.
  int warp() const { return warp_; }
  int instruction() const { return instruction_; }

 private:
  // A warp is looked at after this many jumps backwards, to see whether its loop gets anywhere.
  static constexpr int PATIENCE = 4096;
  static constexpr int INSTRUCTION_BYTES = 16;

  struct RunningWarp : Warp {
    Paths paths;
    size_t fingerprint = 0;  // of its registers, when it was last looked at
  };

  u32 value_of(Constant constant) const {
    if (constant.bank == IMMEDIATE) return constant.value_or_offset;
    const Range bank = launch_.banks[constant.bank];
    u32 word = 0;  // a bank may end within a word
    if (const u64 offset = constant.value_or_offset; offset < bank.size)
      std::memcpy(&word, reinterpret_cast<char*>(bank.start + offset),
                  std::min<u64>(4, bank.size - offset));
    return word;
  }

  void set_up(Warp& w, int index) {
    w = {&rows_[index * launch_.rows], constants_.data(), {}, 0, index};
    for (int predicate : TRUE_PREDICATES) w.predicates[predicate] = ALL_LANES;
    const u32 across = launch_.block[0], down = launch_.block[1];
    for (int l = 0; l < LANES; ++l) {
      const u32 thread = index * LANES + l, bit = 1u << l;
      w.special(Special::Tid_x)[l] = thread % across;
      w.special(Special::Tid_y)[l] = thread / across % down;
      w.special(Special::Tid_z)[l] = thread / across / down;
      w.special(Special::Laneid)[l] = l;
      w.special(Special::Eqmask)[l] = bit;
      w.special(Special::Ltmask)[l] = bit - 1;
      w.special(Special::Lemask)[l] = bit | (bit - 1);
      w.special(Special::Gtmask)[l] = ~(bit | (bit - 1));
      w.special(Special::Gemask)[l] = ~(bit - 1);
    }
  }

  // Warps in long loops take turns, since one may be waiting for another.
  void run_warps() {
    for (int idle_rounds = 0; idle_rounds < 2;) {
      bool is_looping = false, has_changed = false;
      for (size_t k = 0; k < warps_.size(); ++k) {
        RunningWarp& w = warps_[launch_.backwards ? warps_.size() - 1 - k : k];
        if (run_warp(w)) continue;
        const std::string_view state(reinterpret_cast<char*>(w.rows), launch_.rows * sizeof(Row));
        const size_t before = std::exchange(w.fingerprint, std::hash<std::string_view>()(state));
        is_looping = true, has_changed |= w.fingerprint != before;
      }
      if (!is_looping) return;
      idle_rounds = has_changed ? 0 : idle_rounds + 1;
    }
    throw Fault{"deadlock: a loop waits for something that no thread of its block does", 0};
  }

  // Returns false if the warp is still in a loop.
  bool run_warp(RunningWarp& w) {
    for (jumps_back_ = 0; jumps_back_ < PATIENCE;) {
      w.paths.free_lanes(w.rows, [&](int row, Mask lanes) {
        if (row == int(Special::Warpsync)) clock_.synchronise(w.index, lanes);
      });
      int meeting;
      const std::optional<Path> path = w.paths.take(meeting);
      if (!path) return true;
      warp_ = w.index;
      run_path(w, path->next, path->lanes, meeting);
    }
    return false;
  }

  void run_path(RunningWarp& w, int at, Mask lanes, int meeting) {
    const Instruction* const code = launch_.code;
    const bool is_counting = launch_.issued;
    for (; at != meeting; ++at) {
      const Instruction& i = code[instruction_ = at];
      if (is_counting) counters_.count_issue(w.index, at);
      w.on = lanes & w.predicate(i.guard);
      if (!w.on) continue;
      if (i.op >= Op::Bra) return steer(w, i, at, lanes);
      execute(w, i);
    }
    w.paths.add({at, lanes});
  }

  // The instructions that decide where lanes go next. Their first operand is a further condition.
  void steer(RunningWarp& w, const Instruction& i, int at, Mask lanes) {
    Mask taken = w.on & w.predicate(i[0]);
    const auto jump = [&](u32 address, Mask jumping) {
      const u32 target = address / INSTRUCTION_BYTES;
      if (target >= launch_.instruction_count)
        throw Fault{"a jump out of the kernel", first_of(jumping)};
      jumps_back_ += int(target) <= at;
      w.paths.add({int(target), jumping});
    };
    switch (i.op) {
      case Op::Bra:
        if (i.has(Div) || i.has(Conv)) {
          const Mask partners = i.has(All) ? ALL_LANES : w.integer(i[1])[0];
          if (bool(partners & w.paths.alive() & ~lanes) != i.has(Div)) taken = 0;
        }
        if (taken) jump(i.offset, taken);
        break;
      case Op::Brx:
        for_lanes(taken, [&](int l) { jump(w.integer(i[1])[l] + i.offset, 1u << l); });
        break;
      case Op::Exit: w.paths.retire(taken); break;
      case Op::Bar:
        votes_ += std::popcount(taken & w.predicate(i[2]));
        w.paths.add({at + 1, taken, Wait::Block});
        break;
      case Op::Bsync: w.paths.add({at + 1, taken, Wait::Lanes, i[1].index}); break;
      case Op::Break:
        for (Mask& members : w.rows[i[1].index]) members &= ~taken;
        taken = 0;
        break;
      case Op::Warpsync:
        for_lanes(taken, [&](int l) {
          w.special(Special::Warpsync)[l] = i.has(All) ? ALL_LANES : w.integer(i[1])[l];
        });
        w.paths.add({at + 1, taken, Wait::Lanes, int(Special::Warpsync)});
        break;
      case Op::Trap: throw Fault{"the kernel has trapped", first_of(w.on)};
      default:
        throw Fault{"a failed assertion, or a call of printf, malloc or a function pointer",
                    first_of(w.on)};
    }
    w.paths.add({at + 1, lanes & ~taken});
  }

  // Called when no warp can run. Returns false if that is because all have exited.
  bool pass_barrier() {
    const Path* stuck = nullptr;
    for (const RunningWarp& w : warps_)
      for (const Path& path : w.paths.all())
        if (!stuck || (stuck->wait != Wait::Block && path.wait == Wait::Block))
          stuck = &path, warp_ = w.index;
    if (!stuck) return false;
    instruction_ = stuck->next - 1;
    if (stuck->wait != Wait::Block)
      throw Fault{"deadlock: lanes wait for others that wait elsewhere", first_of(stuck->lanes)};
    for (const RunningWarp& w : warps_) {
      Mask absent = low_bits(threads_ - w.index * LANES);
      for (const Path& path : w.paths.all())
        if (path.wait == Wait::Block && path.next == stuck->next) absent &= ~path.lanes;
      if (absent)
        warp_ = w.index, throw Fault{"a barrier that not all threads reach", first_of(absent)};
    }
    const Instruction& i = launch_.code[instruction_];
    if (i.has(Popc) || i.has(And) || i.has(Or))
      verdict_ = i.has(Popc) ? votes_ : i.has(And) ? votes_ == threads_ : votes_ > 0;
    votes_ = 0;
    for (RunningWarp& w : warps_) w.paths.pass_barrier();
    clock_.pass_barrier(), counters_.pass_barrier();
    return true;
  }

  void execute(Warp& w, const Instruction& i);

  Launch& launch_;
  const u32 threads_;
  std::vector<RunningWarp> warps_;
  std::vector<Row> rows_, constants_;
  Clock clock_;
  Counters counters_;
  Memory memory_;
  u32 votes_ = 0, verdict_ = 0;  // of __syncthreads_or and its kin
  int warp_ = 0, instruction_ = 0, jumps_back_ = 0;
};
