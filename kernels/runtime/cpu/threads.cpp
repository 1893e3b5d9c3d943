// Spreads the tiles of a launch over a pool of threads. Several launches may run at once.
//
// A launch pauses now and then, and returns to its caller, who may give up on it or `resume` it.
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <list>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>

#include "../cpu.h"

namespace {

// Denormal results are slow, and CuPy flushes them to zero on the GPU too.
class FlushDenormals {
#ifdef __x86_64__
  const unsigned saved = __builtin_ia32_stmxcsr();

 public:
  FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8000); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};

using Clock = std::chrono::steady_clock;
constexpr std::chrono::milliseconds TIME_SLICE{200}, QUICK_TURN{2};
constexpr unsigned FIRST_TURN_TILES = 1, MAX_TURN_TILES = 64;

// The tiles of a launch that are still to do.
struct Remainder {
  TileFunction function;
  const void* arguments;
  size_t scratch_bytes;
  unsigned first, tiles, threads;
};

// One time slice of a launch.
struct Launch : Remainder {
  std::atomic<unsigned> next{first};
  const Clock::time_point deadline = Clock::now() + TIME_SLICE;
  std::atomic<int> workers{0};
  std::atomic<unsigned> helpers{0};  // at work now; changed under the pool's mutex

  // Takes neighbouring tiles, which is what prefetching expects, and fewer of them towards the
  // end, so that all threads finish together. A turn grows only while it stays quick, since a
  // thread finishes the tiles that it has taken even after the deadline.
  void work() {
    constexpr size_t ALIGNMENT = 64;
    void* memory = nullptr;
    if (posix_memalign(&memory, ALIGNMENT, std::max(scratch_bytes, ALIGNMENT))) return;
    const std::unique_ptr<void, void (*)(void*)> scratch(memory, std::free);
    [[maybe_unused]] const FlushDenormals flush;
    const int worker = workers++;
    unsigned turn_tiles = FIRST_TURN_TILES;
    Clock::time_point start = Clock::now();
    for (unsigned tile = next; tile < tiles;) {
      const unsigned last = tile + std::clamp((tiles - tile) / (2 * threads), 1u, turn_tiles);
      if (!next.compare_exchange_weak(tile, last)) continue;
      for (; tile < last; ++tile) function(tile, worker, (char*)memory, arguments);
      const Clock::time_point end = Clock::now();
      if (end > deadline) return;
      if (end - start < QUICK_TURN) turn_tiles = std::min(4 * turn_tiles, MAX_TURN_TILES);
      start = end;
    }
  }
};

// To wake a thread takes as long as a small image does, so a thread waits awake for a moment before
// it sleeps. It holds no lock meanwhile, and gives way to any other that has work.
template <class Condition>
void linger(std::unique_lock<std::mutex>& lock, Condition is_over) {
  constexpr std::chrono::microseconds LONGEST{100};
  lock.unlock();
  for (const auto end = Clock::now() + LONGEST; !is_over() && Clock::now() < end;)
    std::this_thread::yield();
  lock.lock();
}

class Pool {
  std::mutex mutex;
  std::condition_variable wanted, finished;
  std::list<Launch*> requests;        // one for each helper that a launch could still use
  std::atomic<unsigned> launches{0};  // so far
  unsigned size = 0;

  void help() {
    std::unique_lock lock(mutex);
    for (;;) {
      wanted.wait(lock, [&] { return !requests.empty(); });
      Launch& launch = *requests.front();
      requests.pop_front();
      ++launch.helpers;
      lock.unlock();
      launch.work();
      lock.lock();
      if (--launch.helpers == 0) finished.notify_all();
      if (requests.empty()) linger(lock, [&, seen = launches.load()] { return launches != seen; });
    }
  }

 public:
  void run(Launch& launch) {
    std::unique_lock lock(mutex);
    try {
      for (; size + 1 < launch.threads; ++size) std::thread(&Pool::help, this).detach();
    } catch (const std::system_error&) {
      // The system allows no more threads: make do with those that there are.
    }
    requests.insert(requests.end(), launch.threads - 1, &launch);
    lock.unlock();
    ++launches;
    wanted.notify_all();
    launch.work();
    lock.lock();
    requests.remove(&launch);
    const auto is_finished = [&] { return launch.helpers == 0; };
    linger(lock, is_finished);
    finished.wait(lock, is_finished);
  }
};

// Never destroyed, since its threads wait on it until the process ends. A forked child has none
// of those threads, so it starts afresh.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

// What this thread's latest launch has left undone. It has no tiles if memory was short.
thread_local Remainder paused;

bool run_slice(Remainder remainder) {
  remainder.threads = std::min(remainder.tiles - remainder.first, remainder.threads);
  Launch launch{remainder};
  if (launch.threads > 1)
    pool->run(launch);
  else
    launch.work();
  if (launch.next == launch.tiles) return true;
  paused = launch.workers ? remainder : Remainder{};
  paused.first = launch.next;
  return false;
}

}  // namespace

bool run_tiles(const Grid& grid, TileFunction function, const void* arguments, int threads) {
  const unsigned tiles = grid.batch * grid.depth * grid.tiles_down * grid.tiles_across;
  return run_slice({function, arguments, size_t(grid.scratch_bytes), 0, tiles, unsigned(threads)});
}

EXPORT int is_paused() { return paused.first < paused.tiles; }

// Runs the next slice of this thread's paused launch, and returns whether that was the last.
EXPORT int resume() { return run_slice(paused); }
