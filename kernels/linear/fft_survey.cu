// Finds how bright and how dark each tile is, so that a transform can be made precise enough.
// The tile is cut into cells, of which the last in each direction overlaps the one before it.
#include "fft_bins.cuh"

// What is found for a tile. `Survey` in fft_survey.py describes each.
enum class FftFinding { Highest, Lowest, Darkest, Flattest, Faintest, Missing };

struct FftSurvey {
  Grid grid;
  Source source;
  Index z, y, x;  // where in the source the survey begins
  int cell_height, cell_width;
  double pivot;    // subtracted from each pixel
  double ceiling;  // larger magnitudes are left out
  Array findings;  // for each tile, the first of its findings, which lie side by side
  Slot values, highs, lows, faints;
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

template <class Real>
DEVICE void fft_survey(Tile& tile, const FftSurvey& args) {
  using V = Lanes<Real>;
  const Plane<Real> values = tile.plane<Real>(args.values), faints = tile.plane<Real>(args.faints);
  const Plane<Real> highs = tile.plane<Real>(args.highs), lows = tile.plane<Real>(args.lows);
  const int rows = tile.rows, columns = tile.columns;
  const bool has_missing =
      fetch(tile, args.source, {args.z, args.y, args.x, rows, columns}, values);
  const int height = min_of(args.cell_height, rows), width = min_of(args.cell_width, columns);
  const int strips = (rows + height - 1) / height;
  const Real pivot = args.pivot, ceiling = args.ceiling;

  stage<Real>(strips, columns, [&](int strip, int x) INLINE {  // down each strip of cells
    V high = splat(-LARGEST<Real>), low = splat(LARGEST<Real>), faint = low;
    const int top = min_of(strip * height, rows - height);
    for (int y = top; y < top + height; ++y) {
      const V value = values(y, x) - pivot, size = magnitude(value);
      const V kept = size <= ceiling ? value : splat<Real>(MISSING);
      high = greater(kept, high), low = lesser(kept, low);
      faint = lesser(size > 0 ? size : splat(LARGEST<Real>), faint);
    }
    highs.set(strip, x, high), lows.set(strip, x, low), faints.set(strip, x, faint);
  });

  auto of_strip = [&](int strip)
                      INLINE -> Findings<Real>& { return *(Findings<Real>*)values.at(strip, 0); };
  stage_pixels(strips, 1, [&](int strip, int) INLINE {
    Findings<Real> found;
    ROLLED for (int start = 0; start < columns; start += width) {
      Findings<Real> cell;
      const int left = min_of(start, columns - width);
      ROLLED for (int x = left; x < left + width; ++x) {
        cell.highest = greater(*highs.at(strip, x), cell.highest);
        cell.lowest = lesser(*lows.at(strip, x), cell.lowest);
        cell.faintest = lesser(*faints.at(strip, x), cell.faintest);
      }
      if (cell.lowest > cell.highest) continue;  // no pixel is valid
      cell.darkest = greater(cell.highest, -cell.lowest);
      cell.flattest = cell.highest - cell.lowest;
      found.add(cell);
    }
    of_strip(strip) = found;
  });

  stage_pixels(1, 1, [&](int, int) INLINE {
    Findings<Real> found;
    ROLLED for (int strip = 0; strip < strips; ++strip)
      found.add(of_strip(strip));
    const unsigned y = unsigned(tile.y / args.grid.tile_height);
    const unsigned x = unsigned(tile.x / args.grid.tile_width);
    Real* findings = (Real*)address(args.findings, tile.batch, tile.z, y, x);
    *(Findings<Real>*)findings = found;
    findings[int(FftFinding::Missing)] = has_missing;
  });
}

KERNEL(fft_survey, FftSurvey, float)
KERNEL(fft_survey, FftSurvey, double)
