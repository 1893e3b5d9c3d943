// Matches a list of windows between two images of two channels: the scores of all shifts, and then
// the two highest peaks among them. Each plane z of a launch belongs to one window.
#include "../runtime/math.cuh"
#include "../runtime/region.cuh"

struct ShiftScores {
  Grid grid;           // a pixel is a shift
  Source channels[4];  // two of the reference, then two of the moving image
  Array corners;       // four ints: y and x in the reference, then in the moving image
  int side;
  Index min_count;
  double noise;
  Target scores, counts;
  Slot planes[4];
  Slot results[2];
};

// The sums of a correlation coefficient, over the pixels that are valid in both windows.
template <class Real>
struct CorrelationSums {
  Lanes<Real> product = {}, fixed = {}, fixed_squares = {}, moving = {}, count = {};

  template <bool HAS_MISSING>
  DEVICE void add_row(const Real* a, const Real* b, const Real* c, const Real* d, int length) {
    for (int j = 0; j < length; ++j) {
      const Lanes<Real> first = load(c + j), second = load(d + j);
      const Lanes<Real> cross = a[j] * first + b[j] * second;
      auto counted = [&](Lanes<Real> term) INLINE {
        if constexpr (HAS_MISSING) return cross == cross ? term : Lanes<Real>{};
        return term;
      };
      const Lanes<Real> energy = counted(splat(a[j] * a[j] + b[j] * b[j]));
      product += counted(cross), moving += counted(first * first + second * second);
      fixed += energy, fixed_squares += energy * energy, count += counted(splat<Real>(1));
    }
  }
};

template <class Real>
DEVICE void shift_scores(Tile& tile, const ShiftScores& args) {
  auto plane = [&](int k) INLINE { return tile.plane<Real>(args.planes[k]); };
  auto corner = [&](int k)
                    INLINE { return *(const int*)address(args.corners, tile.batch, tile.z, 0, k); };
  const Plane<Real> scores = tile.plane<Real>(args.results[0]);
  const Plane<Real> counts = tile.plane<Real>(args.results[1]);
  const Region region = region_of(tile);
  const int side = args.side, columns = round_up(region.columns, LANES<Real>);
  const Window fixed{0, corner(0) - int(tile.y), corner(1) - int(tile.x), side, side};
  const Window searched{0, corner(2), corner(3), region.rows + side - 1, columns + side - 1};

  bool has_missing = false;
  for_each_known<4>(4, [&](int k) INLINE {
    has_missing |= fetch(tile, args.channels[k], k < 2 ? fixed : searched, plane(k));
  });
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    CorrelationSums<Real> sums;
    ROLLED for (int i = 0; i < side; ++i) {
      const Real *a = plane(0).at(i, 0), *b = plane(1).at(i, 0);
      const Real *c = plane(2).at(y + i, x), *d = plane(3).at(y + i, x);
      if (has_missing)
        sums.template add_row<true>(a, b, c, d, side);
      else
        sums.template add_row<false>(a, b, c, d, side);
    }
    const Lanes<Real> noise = Real(args.noise) * sums.count;
    const Lanes<Real> score = sums.product / root((sums.fixed + noise) * (sums.moving + noise));
    scores.set(y, x, sums.count >= Real(args.min_count) ? score : splat<Real>(MISSING));
    counts.set(y, x, sums.fixed * sums.fixed / sums.fixed_squares);
  });
  emit(tile, scores, args.scores);
  emit(tile, counts, args.counts);
}

KERNEL(shift_scores, ShiftScores, float)

struct ScorePeaks {
  Grid grid;  // a row of pixels shares out the columns of a window's scores
  Array scores, counts;
  Index rows, columns;
  Array table;
  Slot found;  // a column of PeakPair for each pixel
};

// The highest peak so far, and the height of the next.
template <class Real>
struct PeakPair {
  Real height = -1, y = 0, x = 0, runner_up = -1;

  DEVICE void merge(PeakPair other) {
    runner_up = greater(greater(runner_up, other.runner_up), lesser(height, other.height));
    if (other.height > height) height = other.height, y = other.y, x = other.x;
  }
};

// Returns how far the parabola through three scores rises above the middle one, or 0.
template <class Real>
DEVICE Real parabolic_rise(Real before, Real middle, Real after) {
  const Real bend = 2 * middle - before - after;
  return bend > 0 ? (after - before) * (after - before) / (8 * bend) : 0;
}

template <class Real>
DEVICE void score_peaks(Tile& tile, const ScorePeaks& args) {
  const Plane<Real> found = tile.plane<Real>(args.found);
  auto score = [&](int y, int x) INLINE {
    const bool is_inside = y >= 0 && y < args.rows && x >= 0 && x < args.columns;
    return is_inside ? *(const Real*)address(args.scores, tile.batch, tile.z, y, x) : Real(MISSING);
  };

  stage_pixels(1, tile.columns, [&](int, int first) INLINE {
    PeakPair<Real> best;
    ROLLED for (int x = first; x < args.columns; x += tile.columns) {
      ROLLED for (int y = 0; y < args.rows; ++y) {
        const Real middle = score(y, x);
        if (!(middle > 0)) continue;
        bool is_peak = true;
        ROLLED for (int k = 0; k < 9 && is_peak; ++k)
          is_peak = !(score(y + k / 3 - 1, x + k % 3 - 1) > middle);
        if (!is_peak) continue;
        const Real height = middle + parabolic_rise(score(y - 1, x), middle, score(y + 1, x)) +
                            parabolic_rise(score(y, x - 1), middle, score(y, x + 1));
        best.merge({height, Real(y), Real(x), -1});
      }
    }
    *found.at(0, first) = best.height, *found.at(1, first) = best.y;
    *found.at(2, first) = best.x, *found.at(3, first) = best.runner_up;
  });
  stage_pixels(1, 1, [&](int, int) INLINE {
    PeakPair<Real> best;
    ROLLED for (int x = 0; x < tile.columns; ++x)
      best.merge({*found.at(0, x), *found.at(1, x), *found.at(2, x), *found.at(3, x)});
    Real* row = (Real*)address(args.table, tile.batch, tile.z, 0, 0);
    const int y = int(best.y), x = int(best.x);
    row[0] = best.y, row[1] = best.x;
    ROLLED for (int k = 0; k < 9; ++k)
      row[2 + k] = score(y + k / 3 - 1, x + k % 3 - 1);
    row[11] = *(const Real*)address(args.counts, tile.batch, tile.z, y, x);
    row[12] = best.runner_up;
  });
}

KERNEL(score_peaks, ScorePeaks, float)
