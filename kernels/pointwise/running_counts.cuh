// The cumulative histogram of one plane, for kernels that have a tile for each plane.
#pragma once
#include "../runtime/tile.cuh"

constexpr int MAX_CHUNKS = 256;

struct Histograms {
  const long long* counts;  // (planes, parts, bins); the parts of a plane add up
  Index parts, bins;
  Slot before;  // for MAX_CHUNKS + 1 counts
};

// A bin, the number of pixels in it, and the number in all bins below it.
struct CountedBin {
  int bin;
  long long count, before;
};

// The bins are cut into chunks, which a GPU's threads share, and most of which are empty.
class RunningCounts {
  const long long* counts;
  const int parts, bins, chunks, length;
  long long* const before;

 public:
  DEVICE RunningCounts(const Tile& tile, const Histograms& all)
      : counts((const long long*)all.counts + Offset(tile.z) * all.parts * all.bins),
        parts(all.parts),
        bins(all.bins),
        chunks(min_of(bins / 16, MAX_CHUNKS)),
        length(bins / chunks),
        before(tile.plane<long long>(all.before).data) {
    stage_pixels(1, chunks, [&](int, int chunk) INLINE {
      long long sum = 0;
      for (int part = 0; part < parts; ++part) {
        const long long* first = counts + Offset(part) * bins + chunk * length;
        for (int i = 0; i < length; ++i) sum += first[i];
      }
      before[chunk + 1] = sum;
    });
    stage_pixels(1, 1, [&](int, int) INLINE {
      before[0] = 0;
      for (int chunk = 0; chunk < chunks; ++chunk) before[chunk + 1] += before[chunk];
    });
  }

  DEVICE long long total() const { return before[chunks]; }

  // The bin must be the first of a chunk.
  DEVICE long long below(int bin) const { return before[bin / length]; }

  DEVICE long long count(int bin) const {
    long long sum = counts[bin];
    ROLLED for (int part = 1; part < parts; ++part)
      sum += counts[Offset(part) * bins + bin];
    return sum;
  }

  // Returns the bin that holds the pixel of this rank, or the last bin if there is no such pixel.
  DEVICE CountedBin find(long long rank) const {
    int chunk = 0;
    for (int step = chunks / 2; step; step /= 2) chunk += before[chunk + step] <= rank ? step : 0;
    CountedBin found{chunk * length, count(chunk * length), before[chunk]};
    while (found.before + found.count <= rank && found.bin + 1 < bins)
      found = {found.bin + 1, count(found.bin + 1), found.before + found.count};
    return found;
  }

  // A stage that calls body(first bin, end, pixels below it, pixels in it, index) for each chunk.
  template <class Body>
  DEVICE void each_chunk(Body body) const {
    stage_pixels(1, chunks, [&](int, int chunk) INLINE {
      const long long below = before[chunk];
      body(chunk * length, (chunk + 1) * length, below, before[chunk + 1] - below, chunk);
    });
  }
};
