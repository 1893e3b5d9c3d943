// Finds how bright and how dark each tile is, so that a transform can be made precise enough.
// The tile is cut into cells, of which the last in each direction overlaps the one before it.
#include "fft_bins.cuh"

// What is found for a tile. `Survey` in fft_survey.py describes each.
enum class FftFinding { Highest, Lowest, Darkest, Flattest, Faintest, Missing };

struct FftSurvey {
  Grid grid;
  Source source;
  Index z, y, x;  // where in the source the survey begins
  bool starts_at_left;
  Index cell_height, cell_width;
  bool selects;    // if not, the next two make no difference
  double pivot;    // subtracted from each pixel
  double ceiling;  // larger magnitudes are left out
  Array findings;  // for each tile, the first of its findings, which lie side by side
  Slot values;
  Slot highs, lows, faints;  // these have a row for each strip of cells
};

template <class Real>
class Findings {
 public:
  Real highest = -LARGEST<Real>, lowest = LARGEST<Real>;
  Real darkest = LARGEST<Real>, flattest = LARGEST<Real>, faintest = LARGEST<Real>;

  DEVICE void add(const Findings& other) {
    highest = greater(other.highest, highest), lowest = lesser(other.lowest, lowest);
    darkest = lesser(other.darkest, darkest), flattest = lesser(other.flattest, flattest);
    faintest = lesser(other.faintest, faintest);
  }
};

// Narrow cells are taken in groups of at least this many columns, which have room for Findings.
constexpr int LEAST_GROUP_WIDTH = 8;

template <class Real>
DEVICE void fft_survey(Tile& tile, const FftSurvey& args) {
  using V = Lanes<Real>;
  const Plane<Real> values = tile.plane<Real>(args.values), faints = tile.plane<Real>(args.faints);
  const Plane<Real> highs = tile.plane<Real>(args.highs), lows = tile.plane<Real>(args.lows);
  const Window own = own_window(tile, args);
  const bool has_missing = fetch(tile, args.source, own, values);
  const int rows = tile.rows, columns = tile.columns;
  const int height = min_of<int>(args.cell_height, rows), strips = (rows + height - 1) / height;
  const int width = min_of<int>(args.cell_width, columns);
  const int group_width = round_up(LEAST_GROUP_WIDTH, width);
  const int groups = (columns + group_width - 1) / group_width;

  if (args.selects) {
    const Real pivot = args.pivot, ceiling = args.ceiling;
    stage_own<Real>(tile, [=](int y, int x) INLINE {
      const V value = values(y, x) - pivot;
      values.set(y, x, magnitude(value) <= ceiling ? value : splat<Real>(MISSING));
    });
  }

  stage<Real>(strips, own.width, [=](int strip, int x) INLINE {  // down each strip of cells
    V high = splat(-LARGEST<Real>), low = splat(LARGEST<Real>), faint = low;
    const Plane<Real> column = values.from(min_of(strip * height, rows - height), x);
    for (int y = 0; y < height; ++y) {
      const V value = column(y, 0), size = magnitude(value);
      high = greater(value, high), low = lesser(value, low);
      faint = lesser(size > 0 ? size : splat(LARGEST<Real>), faint);
    }
    highs.set(strip, x, high), lows.set(strip, x, low), faints.set(strip, x, faint);
  });

  // The findings take the place of the values, and are then added up along and across the strips.
  auto of_strip = [=](int strip) INLINE { return (Findings<Real>*)values.at(strip, 0); };
  stage_pixels(strips, groups, [=](int strip, int group) INLINE {
    Findings<Real> found;
    const int end = min_of((group + 1) * group_width, columns);
    ROLLED for (int start = group * group_width; start < end; start += width) {
      Findings<Real> cell;
      const int left = min_of(start, columns - width);
      for (int x = left; x < left + width; ++x) {
        cell.highest = greater(*highs.at(strip, x), cell.highest);
        cell.lowest = lesser(*lows.at(strip, x), cell.lowest);
        cell.faintest = lesser(*faints.at(strip, x), cell.faintest);
      }
      if (cell.lowest > cell.highest) continue;  // no pixel is valid
      cell.darkest = greater(cell.highest, -cell.lowest);
      cell.flattest = cell.highest - cell.lowest;
      found.add(cell);
    }
    of_strip(strip)[group] = found;
  });
  stage_pixels(strips, 1, [=](int strip, int) INLINE {
    Findings<Real> found;
    ROLLED for (int group = 0; group < groups; ++group)
      found.add(of_strip(strip)[group]);
    *of_strip(strip) = found;
  });
  stage_pixels(1, 1, [&](int, int) INLINE {
    Findings<Real> found;
    ROLLED for (int strip = 0; strip < strips; ++strip)
      found.add(*of_strip(strip));
    const unsigned y = unsigned(tile.y / args.grid.tile_height);
    const unsigned x = unsigned(tile.x / args.grid.tile_width);
    Real* findings = (Real*)address(args.findings, tile.batch, tile.z, y, x);
    *(Findings<Real>*)findings = found;
    findings[int(FftFinding::Missing)] = has_missing;
  });
}

KERNEL(fft_survey, FftSurvey, float)
KERNEL(fft_survey, FftSurvey, double)
