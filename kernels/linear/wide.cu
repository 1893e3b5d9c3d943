// Correlation with a separable mask that takes running sums along one axis or both.
#include "../runtime/bands.cuh"
#include "direct_sums.cuh"
#include "normalised.cuh"
#include "running_sums.cuh"

struct WideAxis {
  Index taps;
  bool zero_sum;
  bool is_skipped;  // its only tap is 1
  RunningSums sums;
};

struct Wide {
  Grid grid;
  Linear linear;
  WideAxis y, x;
  int strip_height;  // the source passes through scratch this many rows at a time
  Slot strip, rows;
  Slot transposed, row_moments, band, column_moments;
  Weights weights;  // along y, then along x
};

template <>
constexpr int REGISTERS<Wide> = SPECIALISED ? 80 : 128;  // the general one holds every method

#ifdef __CUDACC__
template <>
constexpr int BLOCKS<Wide, double> = 1;  // its sums would spill from 128 registers
#endif

// Rows of a window, counted from its top.
class RowRange {
 public:
  int first, end;
};

// Returns the rows of a window that must be filtered along x. The others lie beyond the image, and
// repeat some of these.
DEVICE RowRange distinct_rows(const Source& source, Offset top, int height) {
  const int above = top < 0 ? -top : 0, end = min_of<Offset>(source.height - top, height);
  const int inside = end - above, below = height - end;
  const bool turns_back = source.border != Border::Wrap && inside > above && inside > below;
  const bool repeats = source.border != Border::Constant && (inside == source.height || turns_back);
  return repeats ? RowRange{above, end} : RowRange{0, height};
}

template <class Real>
DEVICE void repeat_rows(const Source& source, Offset top, RowRange distinct, Plane<Real> rows,
                        int height, int width) {
  ROLLED for (int y = 0; y < height; ++y) {
    if (y >= distinct.first && y < distinct.end) continue;
    const int same = extend(top + y, source.height, source.border) - top;
    stage<Real>(1, width, [=](int, int x) INLINE { rows.set(y, x, rows(same, x)); });
  }
}

// Puts one term of the tile into `result`, and returns whether it met a missing pixel.
template <class Real>
DEVICE bool correlate_wide(Tile& tile, const Wide& args, Term term, Plane<Real> result) {
  auto plane = [&](Slot slot) INLINE { return tile.plane<Real>(slot); };
  const int taps_y = args.y.taps, taps_x = args.x.taps, first = first_weight(args.linear, term);
  const int height = tile.height + taps_y - 1, width = tile.width + taps_x - 1;
  const bool centres_y = term == Term::Values && args.y.zero_sum;
  const bool centres_x = term == Term::Values && args.x.zero_sum;
  const bool is_smooth = first == 0;  // the running sums are those of w, and not of |w|

  bool has_missing = false;
  const Source& source = args.linear.source;
  const Offset top = tile.y - taps_y / 2;
  const bool is_pair = !args.x.is_skipped && !args.y.is_skipped;
  const RowRange distinct = is_pair ? distinct_rows(source, top, height) : RowRange{0, height};
  ROLLED for (int y = distinct.first; y < distinct.end; y += args.strip_height) {
    const int count = min_of(distinct.end - y, args.strip_height);
    const Plane<Real> rows = (args.y.is_skipped ? result : plane(args.rows)).from(y, 0);
    const Plane<Real> strip = args.x.is_skipped ? rows : plane(args.strip);
    const Window window{0, y - taps_y / 2, -(taps_x / 2), count, width};
    has_missing |= fetch(tile, source, window, strip, reading_for<Real>(term));
    expect(tile, source, {0, window.y + count, window.x, count, width});
    if (args.x.sums.rank && is_smooth) {
      along_rows(strip, width, rows, tile.width, count, plane(args.transposed),
                 [&](Lines<Real> from, Lines<Real> to, int lines) INLINE {
                   correlate_lines<Axis::X, Real>(
                       tile, args.x.sums, taps_x, centres_x,
                       {from, to, lines, tile.width, plane(args.row_moments), {}});
                 });
    } else if (!args.x.is_skipped) {
      correlate<Axis::X>(tile, strip, rows, count, {args.weights, first + taps_y, taps_x},
                         centres_x);
    }
  }
  if (is_pair) repeat_rows(source, top, distinct, plane(args.rows), height, tile.width);
  if (args.y.sums.rank && is_smooth) {
    const Plane<Real> band = args.linear.target.verbatim ? plane(args.band) : Plane<Real>{};
    correlate_lines<Axis::Y, Real>(tile, args.y.sums, taps_y, centres_y,
                                   {columns_of(plane(args.rows)), columns_of(result), tile.width,
                                    tile.height, plane(args.column_moments), band});
  } else if (!args.y.is_skipped) {
    correlate<Axis::Y>(tile, plane(args.rows), result, tile.height, {args.weights, first, taps_y},
                       centres_y);
  }
  return has_missing;
}

template <class Real>
DEVICE void wide(Tile& tile, const Wide& args) {
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    return correlate_wide(tile, args, term, result);
  });
}

template <>
constexpr bool CHAINS<Wide> = true;

KERNEL(wide, Wide, float)
KERNEL(wide, Wide, double)
