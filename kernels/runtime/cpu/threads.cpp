// Spreads the tiles of a launch over a pool of threads. Several launches may run at once.
#include <pthread.h>

#include <algorithm>
#include <atomic>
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

struct Launch {
  TileFunction function;
  const void* arguments;
  size_t scratch_bytes;
  unsigned tiles, threads;
  std::atomic<unsigned> next{0};
  std::atomic<int> workers{0};
  unsigned helpers = 0;  // at work now; guarded by the pool's mutex

  // Takes neighbouring tiles, which is what prefetching expects, and fewer of them towards the
  // end, so that all threads finish together.
  void work() {
    constexpr size_t ALIGNMENT = 64;
    void* memory = nullptr;
    if (posix_memalign(&memory, ALIGNMENT, std::max(scratch_bytes, ALIGNMENT))) return;
    const std::unique_ptr<void, void (*)(void*)> scratch(memory, std::free);
    [[maybe_unused]] const FlushDenormals flush;
    const int worker = workers++;
    for (unsigned first = next; first < tiles;) {
      const unsigned last = first + std::clamp((tiles - first) / (2 * threads), 1u, 64u);
      if (!next.compare_exchange_weak(first, last)) continue;
      for (; first < last; ++first) function(first, worker, (char*)memory, arguments);
    }
  }
};

class Pool {
  std::mutex mutex;
  std::condition_variable wanted, finished;
  std::list<Launch*> requests;  // one for each helper that a launch could still use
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
    wanted.notify_all();
    launch.work();
    lock.lock();
    requests.remove(&launch);
    finished.wait(lock, [&] { return launch.helpers == 0; });
  }
};

// Never destroyed, since its threads wait on it until the process ends. A forked child has none
// of those threads, so it starts afresh.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

bool run_tiles(const Grid& grid, TileFunction function, const void* arguments, int threads) {
  const unsigned tiles = grid.batch * grid.depth * grid.tiles_down * grid.tiles_across;
  Launch launch{function, arguments, size_t(grid.scratch_bytes), tiles,
                std::min(tiles, unsigned(threads))};
  if (launch.threads > 1)
    pool->run(launch);
  else
    launch.work();
  return launch.next == tiles;
}
