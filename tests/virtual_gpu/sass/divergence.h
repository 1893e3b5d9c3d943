// Where the lanes of a warp are. Lanes at one instruction form a path. The path with the lowest
// address runs first, so lanes that have diverged meet again as soon as they can.
#pragma once
#include <climits>
#include <optional>
#include <span>
#include <vector>

#include "warp.h"

enum class Wait { Nothing, Lanes, Block };

struct Path {
  int next;  // the index of an instruction; one that waits does so at the instruction before
  Mask lanes;
  Wait wait = Wait::Nothing;
  int awaited = 0;  // for Wait::Lanes, the row that gives each lane those that it waits for
};

class Paths {
 public:
  void start(Mask lanes) { alive_ = lanes, paths_ = {{0, lanes}}; }
  Mask alive() const { return alive_; }
  std::span<const Path> all() const { return paths_; }

  void add(Path path) {
    if (path.lanes) paths_.push_back(path);
  }
  void retire(Mask lanes) { alive_ &= ~lanes; }

  // Takes out the path that runs next, and says where it would catch up with another.
  std::optional<Path> take(int& meeting) {
    Path taken{INT_MAX, 0};
    meeting = INT_MAX;
    for (const Path& path : paths_)
      if (path.wait == Wait::Nothing) taken.next = std::min(taken.next, path.next);
    if (taken.next == INT_MAX) return {};
    size_t kept = 0;
    for (const Path& path : paths_) {
      const bool is_ready = path.wait == Wait::Nothing;
      if (is_ready && path.next == taken.next) {
        taken.lanes |= path.lanes;
      } else {
        if (is_ready) meeting = std::min(meeting, path.next);
        paths_[kept++] = path;
      }
    }
    paths_.resize(kept);
    return taken;
  }

  // Frees the lanes at BSYNC and WARPSYNC whose partners have all arrived or exited.
  // Calls freed(row, lanes) for those that have waited on one row.
  template <class Freed>
  void free_lanes(const Row* rows, Freed freed) {
    for (size_t k = 0; k < paths_.size(); ++k) {
      if (paths_[k].wait != Wait::Lanes) continue;
      const int row = paths_[k].awaited;
      const auto waits_here = [&](const Path& path) {
        return path.wait == Wait::Lanes && path.awaited == row;
      };
      Mask arrived = 0;
      for (const Path& path : paths_) arrived |= waits_here(path) ? path.lanes : 0;
      const Mask late = alive_ & ~arrived;
      const Mask free = arrived & lanes_where([&](int l) { return !(rows[row][l] & late); });
      if (!free) continue;
      for (size_t j = 0, count = paths_.size(); j < count; ++j) {
        const Path path = paths_[j];
        if (!waits_here(path) || !(path.lanes & free)) continue;
        paths_[j] = {path.next, path.lanes & free};
        add({path.next, path.lanes & ~free, Wait::Lanes, row});
      }
      freed(row, free);
    }
  }

  void pass_barrier() {
    for (Path& path : paths_) path.wait = Wait::Nothing;
  }

 private:
  Mask alive_ = 0;
  std::vector<Path> paths_;
};
