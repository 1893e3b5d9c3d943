// Where the lanes of a warp are. Lanes at one instruction form a path. The path with the lowest
// address runs first, so lanes that have diverged meet again as soon as they can.
#pragma once
#include <algorithm>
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

  // Frees the lanes at BSYNC and WARPSYNC whose partners have all exited, or wait for the same
  // lanes as they do. Calls freed(row, lanes) for each such group.
  template <class Freed>
  void free_lanes(const Row* rows, Freed freed) {
    Mask unseen = 0;
    for (const Path& path : paths_) unseen |= path.wait == Wait::Lanes ? path.lanes : 0;
    while (unseen) {
      const int lane = first_of(unseen), row = path_of(lane).awaited;
      const Mask partners = rows[row][lane];
      const Mask group =
          waiting_on(row) & lanes_where([&](int l) { return rows[row][l] == partners; });
      if (!(partners & alive_ & ~group)) free(group), freed(row, group);
      unseen &= ~group;
    }
  }

  void pass_barrier() {
    for (Path& path : paths_) path.wait = Wait::Nothing;
  }

 private:
  const Path& path_of(int lane) const {
    return *std::ranges::find_if(paths_, [&](const Path& path) { return holds(path.lanes, lane); });
  }

  Mask waiting_on(int row) const {
    Mask lanes = 0;
    for (const Path& path : paths_)
      if (path.wait == Wait::Lanes && path.awaited == row) lanes |= path.lanes;
    return lanes;
  }

  void free(Mask lanes) {
    for (size_t k = 0, count = paths_.size(); k < count; ++k) {
      const Path path = paths_[k];
      if (!(path.lanes & lanes)) continue;
      paths_[k] = {path.next, path.lanes & lanes};
      add({path.next, path.lanes & ~lanes, path.wait, path.awaited});
    }
  }

  Mask alive_ = 0;
  std::vector<Path> paths_;
};
