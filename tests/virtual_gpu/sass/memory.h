// Loads, stores and atomics in every address space. Each is checked before it happens.
#pragma once
#include <cstdio>

#include "atomics.h"
#include "counters.h"
#include "integers.h"
#include "races.h"

class Memory {
 public:
  Memory(Launch& launch, const Clock& clock, Counters& counters, int warps)
      : launch_(launch),
        clock_(clock),
        shared_(launch.shared_stop),
        local_(launch.local_bytes * warps * LANES, -1),  // NaN, in floats of any size
        global_shadow_(clock),
        shared_shadow_(clock),
        counters_(counters) {}

  void load_constant(Warp& w, const Instruction& i) {
    const Range bank = launch_.banks[i.bank];
    const Row &base = *w.row(i[1]), &uniform = *w.row(i[2]);
    const int first = first_of(w.on);
    const bool is_alike = !(w.on & lanes_where([&](int l) { return base[l] != base[first]; }));
    with_size(i, [&]<int SIZE>() {
      Loaded<SIZE> loaded;
      for_lanes(is_alike ? 1u << first : w.on, [&](int l) {
        const u64 address = bank.start + uint16_t(base[l] + uniform[l] + i.offset);
        if (!bank.holds(address, SIZE)) throw Fault{"read outside the parameters and constants", l};
        loaded.take(l, reinterpret_cast<const char*>(address));
      });
      if (is_alike)
        for (Row& row : loaded.words) row.fill(u32(row[first]));
      loaded.put(w, i);
    });
  }

  void load(Warp& w, const Instruction& i) {
    with_size(i, [&]<int SIZE>() {
      Loaded<SIZE> loaded;
      access(w, i, i[1], i[2], false,
             [&](auto* shadow, const Addresses& at, Mask lanes, auto place) {
               if (shadow && i.has(Atomic))
                 for_lanes(lanes, [&](int l) {
                   shadow->update_atomically(at[l], SIZE, clock_.stamp(w.index, l));
                 });
               else if (shadow)
                 for_lanes(shadow->template settle<false>(at, lanes, SIZE, w.index),
                           [&](int l) { shadow->read(at[l], SIZE, clock_.stamp(w.index, l)); });
               for_lanes(lanes, [&](int l) { loaded.take(l, place(l)); });
             });
      loaded.put(w, i);
    });
  }

  void store(Warp& w, const Instruction& i) {
    const Row* rows = w.row(i[2]);
    with_size(i, [&]<int SIZE>() {
      access(
          w, i, i[0], i[1], true, [&](auto* shadow, const Addresses& at, Mask lanes, auto place) {
            const Mask left = shadow ? shadow->template settle<true>(at, lanes, SIZE, w.index) : 0;
            for_lanes(lanes, [&](int l) {
              u32 words[(SIZE + 3) / 4];
              for (size_t k = 0; k < std::size(words); ++k) words[k] = rows[k][l];
              const char* bytes = reinterpret_cast<const char*>(words);
              if (holds(left, l))
                shadow->write(at[l], SIZE, clock_.stamp(w.index, l), place(l), bytes);
              std::memcpy(place(l), bytes, SIZE);
            });
          });
    });
  }

  void atomic(Warp& w, const Instruction& i) {
    const Integer operand = w.integer(i[4]), replacement = w.integer(i[5]);
    const int size = size_of(i.type);
    Lanes<u64> results{};
    access(w, i, i[2], i[3], true, [&](auto* shadow, const Addresses& at, Mask lanes, auto place) {
      if (!shadow) throw Fault{"an atomic in local memory", first_of(lanes)};
      for_lanes(lanes, [&](int l) {
        shadow->update_atomically(at[l], size, clock_.stamp(w.index, l));
        results[l] = size == 8 ? apply_atomic(i, place(l), operand.pair(l), replacement.pair(l))
                               : apply_atomic(i, place(l), operand[l], replacement[l]);
      });
    });
    w.set(i[0], ALL_LANES);  // the hardware could do it, so the code needs no loop of its own
    if (size == 8) return w.put(i[1], [&](int l) { return results[l]; });
    w.put(i[1], [&](int l) { return u32(results[l]); });
  }

  // QSPC: whether a generic address lies in the space that the instruction names.
  static void query_space(Warp& w, const Instruction& i) {
    w.set(i[0], lanes_in(i.space, addresses(w, i, i[2], i[3])));
  }

 private:
  template <int SIZE>
  struct Loaded {
    Row words[(SIZE + 3) / 4] = {};

    void take(int lane, const char* from) {
      for (size_t k = 0; k < std::size(words); ++k)
        std::memcpy(&words[k][lane], from + 4 * k, std::min(SIZE, 4));
    }
    void put(Warp& w, const Instruction& i) const {
      if (SIZE < 4) return w.put(i[0], [&](int l) { return extended(words[0][l], i.type); });
      for (size_t k = 0; k < std::size(words); ++k) w.put_row(i[0], words[k], k);
    }
  };

  template <class Function>
  static void with_size(const Instruction& i, Function function) {
    switch (size_of(i.type)) {
      case 1: return function.template operator()<1>();
      case 2: return function.template operator()<2>();
      case 4: return function.template operator()<4>();
      case 8: return function.template operator()<8>();
      default: return function.template operator()<16>();
    }
  }

  static Addresses addresses(const Warp& w, const Instruction& i, Operand base, Operand uniform) {
    const Integer a = w.integer(base), b = w.integer(uniform);
    const u64 common = (uniform.is(Trait::Pair) ? b.pair(0) : b[0]) + i.offset;
    if (base.is(Trait::Pair)) return each_lane([&](int l) { return a.pair(l) + common; });
    if (uniform.is(Trait::Pair)) return each_lane([&](int l) { return a[l] + common; });
    return each_lane([&](int l) { return u64(((a[l] << base.shift) + u32(common)) & 0xffffff); });
  }

  static Mask lanes_in(Space space, const Addresses& at) {
    if (space == Space::Global) return ~(lanes_in(Space::Shared, at) | lanes_in(Space::Local, at));
    const u32 window = space == Space::Shared ? SHARED_WINDOW : LOCAL_WINDOW;
    return lanes_where([&](int l) { return u32(at[l] >> 32) == window; });
  }

  // Calls move(shadow, addresses, lanes, place) for the lanes in each space. `place` gives a lane's
  // address on the host. Local memory has no shadow, since no two threads share it.
  template <class Move>
  [[gnu::always_inline]] void access(Warp& w, const Instruction& i, Operand base, Operand uniform,
                                     bool writes, Move move) {
    Addresses at = addresses(w, i, base, uniform);
    const auto [global, shared, local] = check(w, i, at, writes);
    if (global)
      move(&global_shadow_, at, global, [&](int l) { return reinterpret_cast<char*>(at[l]); });
    if (shared)
      move(&shared_shadow_, at, shared,
           [&, start = shared_.data()](int l) { return start + at[l]; });
    if (local)
      move(static_cast<Shadow<Space::Shared>*>(nullptr), at, local,
           [&](int l) { return &local_[(w.index * LANES + l) * launch_.local_bytes + at[l]]; });
  }

  // Checks and counts an access, and makes generic addresses those of their own spaces.
  // Returns the lanes in global, shared and local memory.
  [[gnu::noinline]] std::array<Mask, 3> check(const Warp& w, const Instruction& i, Addresses& at,
                                              bool writes) {
    const auto in = [&](Space space) {
      return w.on & (i.space == Space::Generic ? lanes_in(space, at) : -u32(i.space == space));
    };
    const Mask shared = in(Space::Shared), local = in(Space::Local),
               global = w.on & ~shared & ~local;
    if (i.space == Space::Generic) for_lanes(shared | local, [&](int l) { at[l] = u32(at[l]); });
    const u32 size = size_of(i.type);
    refuse(w.on & lanes_where([&](int l) { return (u32(at[l]) & (size - 1)) != 0; }), at,
           "misaligned address");
    Totals& totals = launch_.totals;
    if (global) {
      check_allocations(at, global, size, writes);
      (writes ? totals.global_stores : totals.global_loads) += std::popcount(global);
      if (launch_.issued) counters_.count_global(at, global, writes);
    }
    if (shared) {
      refuse(shared & outside(at, size, launch_.shared_start, launch_.shared_stop), at,
             "shared memory out of bounds");
      (writes ? totals.shared_stores : totals.shared_loads) += std::popcount(shared);
      if (launch_.issued) counters_.count_shared(at, shared, size);
    }
    if (local) {
      refuse(local & outside(at, size, 0, launch_.local_bytes), at, "local memory out of bounds");
      if (launch_.issued) counters_.count_local(size);
    }
    return {global, shared, local};
  }

  static Mask outside(const Addresses& at, u32 size, u32 start, u32 stop) {
    return lanes_where([&](int l) {
      return (u32(at[l]) < start) | (u32(at[l]) >= stop) | (u32(at[l]) + size > stop);
    });
  }

  static void refuse(Mask lanes, const Addresses& at, const char* why) {
    if (!lanes) return;
    char message[96];
    std::snprintf(message, sizeof message, "%s (%#llx)", why,
                  (unsigned long long)at[first_of(lanes)]);
    throw Fault{message, first_of(lanes)};
  }

  // As a rule all lanes are in one allocation, so their extremes are tried first.
  void check_allocations(const Addresses& at, Mask lanes, u32 size, bool writes) {
    u64 lowest = ~u64(0), highest = 0;
    for_lanes(lanes,
              [&](int l) { lowest = std::min(lowest, at[l]), highest = std::max(highest, at[l]); });
    if (highest - lowest < u64(1) << 62 && touch(lowest, highest - lowest + size, writes)) return;
    for_lanes(lanes, [&](int l) {
      if (touch(at[l], size, writes)) return;
      refuse(1u << l, at,
             writes ? "write outside this device's allocations"
                    : "read outside this device's allocations");
    });
  }

  // Notes an access to these bytes, if they lie in one allocation.
  bool touch(u64 start, u64 bytes, bool writes) {
    const Range *first = launch_.allocations, *end = first + launch_.allocation_count;
    const Range* after = std::ranges::upper_bound(first, end, start, {}, &Range::start);
    if (after == first || !after[-1].holds(start, bytes))
      return launch_.module_data.holds(start, bytes);
    Bounds& bounds = launch_.touched[after - 1 - first][writes];
    bounds = {bounds.stop ? std::min(bounds.start, start) : start,
              std::max(bounds.stop, start + bytes)};
    return true;
  }

  Launch& launch_;
  const Clock& clock_;
  std::vector<char> shared_, local_;
  Shadow<Space::Global> global_shadow_;
  Shadow<Space::Shared> shared_shadow_;
  Counters& counters_;
};
