// Rank filters at a cost that barely grows with the window, and trimmed means in one further pass.
//
// All the pixels that a tile's windows cover are sorted once, and the list is cut into pages of
// BITS pixels. Two tables tell which pixels of a page lie in the rows and in the columns of a
// window. A window slides down its column with a bookmark: the page of its last result, and the
// number of its pixels on earlier pages. Only the cells that enter and leave change that number,
// and the next result is as a rule a page or two away. The idea of the bookmark is from B. Weiss,
// Fast isotropic median filtering.
#include "../runtime/bits.cuh"
#include "../runtime/radix_sort.cuh"
#include "../runtime/region.cuh"
#include "kept_ranks.cuh"

// The offsets of the cells that a run of cells down a column loses and gains in one step.
struct Exchange {
  int leaving, entering;
};

struct RankByOrdinals {
  Grid grid;
  Neighbourhood around;
  Target target;
  Spans spans;
  int cells;
  const KeptRanks* kept;  // for each number of valid pixels
  bool averages;          // whether more than one rank is ever kept
  const bool* chosen;     // the footprint, laid out as in scratch; absent for a box
  const Exchange* exchanges;
  int exchange_count;
  int slide_rows;      // how far one window slides
  bool only_at_holes;  // tiles without a missing pixel have their results already
  RadixSort sort;
  Slot pages, tables, lowest, result;
};

using Page = short;
constexpr Page NO_PAGE = 0x7fff;  // that of a missing pixel

// The sorted pixels of a tile's neighbourhood.
struct SortedPixels {
  Spot* spots;
  int page_count;
  Plane<Page> pages;  // the page of each pixel
  // For the windows at each y, each page's pixels that lie in their rows; and likewise for x.
  Plane<Bits> in_rows, in_columns;
};

// One window's view of them.
template <bool IS_BOX>
struct WindowPixels {
  const Bits *in_rows, *in_columns;
  const Spot* spots;
  const bool* chosen;
  int corner;

  DEVICE WindowPixels(const SortedPixels& sorted, const bool* chosen, int y, int x)
      : in_rows(sorted.in_rows.at(y, 0)),
        in_columns(sorted.in_columns.at(x, 0)),
        spots(sorted.spots),
        chosen(chosen),
        corner(y * sorted.pages.stride + x) {}

  // Returns the valid pixels that the window has on a page.
  DEVICE Bits on(int page) const {
    Bits found = in_rows[page] & in_columns[page];
    if constexpr (!IS_BOX) {
      const Spot* listed = spots + page * BITS;
      ROLLED for (Bits rest = found; rest; rest &= rest - 1)
        found ^= rest & -rest & (Bits(chosen[listed[lowest_of(rest)] - corner]) - 1);
    }
    return found;
  }

  // Turns to the page of the pixel that has this rank from the start of `page` on, and returns the
  // window's pixels there. `rank` becomes the rank among those.
  DEVICE Bits turn_to(int& page, int& rank) const {
    Bits found;
    if (rank < 0) {
      do rank += count_of(found = on(--page));
      while (rank < 0);
    } else {
      for (; count_of(found = on(page)) <= rank; ++page) rank -= count_of(found);
    }
    return found;
  }
};

// Fills a table for windows of this size at `count` places. Each pixel's bit is switched on at the
// first window that holds it and off after the last, and a running XOR fills in between.
template <class Position>
DEVICE void tabulate(const SortedPixels& sorted, Plane<Bits> table, int count, int size,
                     Position position_of) {
  constexpr int AT_ONCE = LANES<Spot> > 1 ? BITS : 1;  // a CPU finds the places in vectors
  auto switch_pixels = [=](int page) INLINE {
    Bits *switches = table.at(0, page), bit = 1;
    UNROLL_BY_FOUR for (int first = 0; first < BITS; first += AT_ONCE) {
      unsigned on[AT_ONCE], off[AT_ONCE];
      ROLLED for (int i = 0; i < AT_ONCE; ++i) {
        const int end = position_of(sorted.spots[page * BITS + first + i]) + 1;
        on[i] = greater(end - size, 0) * table.stride, off[i] = min_of(end, count) * table.stride;
      }
      UNROLL_BY_FOUR for (int i = 0; i < AT_ONCE; ++i, bit += bit) switches[on[i]] ^= bit,
          switches[off[i]] ^= bit;
    }
  };
  // A few pages are finished at a time, while they are in a CPU's nearest cache.
  stage<Bits>(1, sorted.page_count, [=](int, int first) INLINE {
    const int end = min_of(first + LANES<Bits>, sorted.page_count);
    Lanes<Bits> held = {};
    UNROLL_BY_FOUR for (int i = 0; i <= count; ++i) table.set(i, first, held);
    ROLLED for (int page = first; page < end; ++page)
      switch_pixels(page);
    UNROLL_BY_FOUR for (int i = 0; i < count; ++i) table.set(i, first, held ^= table(i, first));
  });
}

template <class Real>
OUTLINED SortedPixels sort_pixels(Tile& tile, const RankByOrdinals& args, bool has_missing) {
  const Neighbourhood& around = args.around;
  const Plane<Real> values = tile.plane<Real>(around.slot);
  const Region region = region_of(tile);
  const int depth = around.depth, slice_rows = around.slice_rows, stride = values.stride;
  const int height = region.rows + around.height - 1, width = region.columns + around.width - 1;
  const int count = depth * height * width;
  const Plane<Bits> tables = tile.plane<Bits>(args.tables);
  const SortedPixels sorted{array_at<Spot>(tile, args.sort.spots),
                            (count + BITS - 1) / BITS,
                            {array_at<Page>(tile, args.pages), stride},
                            tables,
                            tables.from(region.rows + 1, 0)};

  ROLLED for (int z = 0; z < depth; ++z)
    list_spots(tile, args.sort, values, z * slice_rows, height, width, z * height * width);
  sort_spots<Real>(tile, args.sort, count);

  // A spot beyond all windows fills the last page, and takes the place of each missing pixel.
  const Spot nowhere = width;
  stage_pixels(1, count,
               [=](int, unsigned i) INLINE { sorted.pages.data[sorted.spots[i]] = i / BITS; });
  stage_pixels(1, BITS, [=](int, int i) INLINE {
    if (count + i < sorted.page_count * BITS) sorted.spots[count + i] = nowhere;
  });
  if (has_missing) {
    stage_pixels(1, count, [=](int, int i) INLINE {
      if (const Spot spot = sorted.spots[i]; values.data[spot] != values.data[spot])
        sorted.pages.data[spot] = NO_PAGE, sorted.spots[i] = nowhere;
    });
  }

  // Vectors cannot divide integers. In floats this is exact for all that scratch can hold.
  auto quotient_by = [](int divisor) INLINE {
    return [inverse = 1.f / divisor](int dividend)
               INLINE { return int((dividend + 0.5f) * inverse); };
  };
  const auto row_of = quotient_by(stride), slice_of = quotient_by(slice_rows);
  tabulate(sorted, sorted.in_rows, region.rows, around.height, [=](int spot) INLINE {
    const int row = row_of(spot);
    return SPECIALISED && depth == 1 ? row : row - slice_of(row) * slice_rows;
  });
  tabulate(sorted, sorted.in_columns, region.columns, around.width,
           [=](int spot) INLINE { return spot - row_of(spot) * stride; });
  return sorted;
}

// Returns how many more pixels lie before these pages, once the windows have moved down a row.
DEVICE Tallies<Page> gain_before(Lanes<Page> page, const Page* corner, const RankByOrdinals& args) {
  Tallies<Page> entered = {}, left = {};
  UNROLL_BY_FOUR for (int i = 0; i < args.exchange_count; ++i) {
    const Exchange exchange = args.exchanges[i];
    count_if(entered, load(corner + exchange.entering) < page);
    count_if(left, load(corner + exchange.leaving) < page);
  }
  return entered - left;
}

// Writes the value of each window's first kept rank, or of its last. As many windows as a vector
// has lanes go abreast. Only the turning of pages is done for one at a time.
template <bool IS_BOX, class Real>
OUTLINED void slide_windows(Tile& tile, const RankByOrdinals& args, const SortedPixels sorted,
                            bool has_missing, bool takes_last, Plane<Real> result) {
  constexpr int ABREAST = LANES<Page>;
  const Plane<Real> values = tile.plane<Real>(args.around.slot);
  const Plane<Real> centres = centres_of(values, args.around);
  const Region region = region_of(tile);
  const KeptRanks* kept = args.kept;
  const bool* chosen = args.chosen;
  auto rank_among = [=](int valid)
                        INLINE { return takes_last ? kept[valid].last : kept[valid].first; };
  const int pages_to_count = has_missing ? sorted.page_count : 0;
  const int slides = (region.rows + args.slide_rows - 1) / args.slide_rows;
  stage<Page>(slides, region.columns, [&](int slide, int left) INLINE {
    const int top = slide * args.slide_rows, end = min_of(top + args.slide_rows, region.rows);
    const int lanes = ABREAST == 1 ? 1 : min_of(ABREAST, region.columns - left);
    Page pages[ABREAST] = {}, gains[ABREAST];
    int ranks[ABREAST] = {}, valid[ABREAST] = {};  // ranks count from the start of the page
    Bits found[ABREAST] = {}, places[ABREAST];
    for (int i = 0; i < lanes; ++i) {
      const WindowPixels<IS_BOX> window(sorted, chosen, top, left + i);
      valid[i] = has_missing ? 0 : args.cells;
      ROLLED for (int page = 0; page < pages_to_count; ++page)
        valid[i] += count_of(window.on(page));
      ranks[i] = rank_among(valid[i]);
    }
    ROLLED for (int y = top; y < end; ++y) {
      if (y > top) {
        const Page* corner = sorted.pages.at(y - 1, left);
        store(gains, Lanes<Page>(gain_before(load(pages), corner, args)));
        for (int i = 0; i < ABREAST; ++i) ranks[i] -= gains[i];
        if (has_missing) {
          store(gains, Lanes<Page>(gain_before(splat(NO_PAGE), corner, args)));
          for (int i = 0; i < lanes; ++i)
            ranks[i] += rank_among(valid[i] + gains[i]) - rank_among(valid[i]),
                valid[i] += gains[i];
        }
      }
      ROLLED for (int i = 0; i < lanes; ++i) {
        if (valid[i] == 0) continue;
        int page = pages[i], rank = ranks[i];
        found[i] = WindowPixels<IS_BOX>(sorted, chosen, y, left + i).turn_to(page, rank);
        pages[i] = page, ranks[i] = rank;
      }
      for (int i = 0; i < ABREAST; ++i) places[i] = ranks[i];
      for (int i = 0; i < ABREAST; i += LANES<Bits>)
        store(places + i, nth_of(load(found + i), load(places + i)));
      for (int i = 0; i < lanes; ++i) {
        const Real centre = *centres.at(y, left + i);
        const bool stays = has_missing && (valid[i] == 0 || centre != centre);
        *result.at(y, left + i) =
            stays ? centre : values.data[sorted.spots[pages[i] * BITS + places[i]]];
      }
    }
  });
}

// Turns the values of the last kept ranks into the means of all.
template <class Real>
OUTLINED void average_kept(Tile& tile, const RankByOrdinals& args, bool has_missing,
                           Plane<Real> result) {
  const Plane<Real> values = tile.plane<Real>(args.around.slot);
  const Plane<Real> lowest = tile.plane<Real>(args.lowest);
  stage_own<Real>(tile, [&](int y, int x) INLINE {
    const Plane<Real> window = values.from(y, x);
    Tallies<Real> valid = Tallies<Real>{} + (has_missing ? 0 : args.cells);
    if (has_missing)
      for_each_cell<4>(args.spans, window.stride, [&](Offset at) INLINE {
        count_if(valid, load(window.data + at) <= top_value<Real>());
      });
    const Lanes<Real> low = lowest(y, x);
    const Lanes<Real> mean = mean_of_kept(window, args.spans, args.kept, valid, low, result(y, x));
    result.set(y, x, valid > 0 ? mean : low);
  });
}

template <class Real>
DEVICE void rank_by_ordinals(Tile& tile, const RankByOrdinals& args) {
  const bool has_missing = fetch_neighbourhood<Real>(tile, args.around);
  if (args.only_at_holes && !has_missing) return;
  const SortedPixels sorted = sort_pixels<Real>(tile, args, has_missing);
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  ROLLED for (int takes_last = !args.averages; takes_last <= 1; ++takes_last) {
    const Plane<Real> into = takes_last ? result : tile.plane<Real>(args.lowest);
    if (args.chosen)
      slide_windows<false>(tile, args, sorted, has_missing, takes_last, into);
    else
      slide_windows<true>(tile, args, sorted, has_missing, takes_last, into);
  }
  if (args.averages) average_kept(tile, args, has_missing, result);
  emit(tile, result, args.target);
}

KERNEL(rank_by_ordinals, RankByOrdinals, float)
KERNEL(rank_by_ordinals, RankByOrdinals, double)
