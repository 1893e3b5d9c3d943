// Correlation with a long, smooth list of taps, at a cost that hardly depends on its length.
//
// A line is cut into blocks. Across one block of results, the weight of any pixel is a smooth
// curve, and so a mixture of RANK fixed curves. RANK running sums then stand for all the pixels:
//
//   pixels    | trailing | whole | whole | whole | leading ....... |
//   results   |  block   |
//
// A result takes the trailing pixels from its own on, all whole blocks, and the leading pixels up
// to the end of its window. The first are summed backwards and the last forwards, and a whole block
// enters through its RANK moments. Nothing is ever subtracted from a sum, and no sum holds a pixel
// from outside the window of a result that reads it. So nothing drifts, and a huge value or a NaN
// leaves no trace. gpufilt/operators/linear/compiled/running_sums.py makes the tables.
#pragma once
#include "../runtime/lines.cuh"

// Equal taps have the rank 1. Other taps have one of these.
constexpr int FLOAT_RANK = 8;
constexpr int DOUBLE_RANK = 12;

struct RunningSums {
  int rank;  // 0 if the taps are summed directly
  Index block, whole_blocks;
  double gain;         // the sums are scaled down, so that they cannot overflow
  const char* tables;  // rows of `rank` weights, in the order of the members of `Tables`
};

// A CPU has too few registers for all the sums of the lines that it takes abreast, so it takes them
// a part at a time.
template <int RANK>
constexpr int PART = ABREAST > 1 && RANK > 1 ? 4 : RANK;

template <int RANK, class Real>
class alignas(RANK > 1 ? 16 : sizeof(Real)) WeightRow {
 public:
  Real at[PART<RANK>];
};

// One part of a table.
template <int RANK, class Real>
class Table {
 public:
  const WeightRow<RANK, Real>* first;

  DEVICE const WeightRow<RANK, Real>& operator[](int row) const {
    return first[row * (RANK / PART<RANK>)];
  }
  DEVICE Table from(int row) const { return {&(*this)[row]}; }
};

template <int RANK, class Real>
class Tables {
 public:
  // The first three have a row for each place in a block. `whole` has a row for each moment of each
  // whole block, and one more for its first pixel.
  Table<RANK, Real> curves, moments, trailing, whole, leading;

  DEVICE Tables(const RunningSums& plan, int part)
      : curves{in_memory((const WeightRow<RANK, Real>*)plan.tables) + part},
        moments(curves.from(plan.block)),
        trailing(moments.from(plan.block)),
        whole(trailing.from(plan.block)),
        leading(whole.from(plan.whole_blocks * (RANK + 1))) {}
};

// One part of the sums of some Lanes of lines. They may be centred on a pixel, as a Run may.
template <int RANK, int BREADTH, bool MAY_CENTRE, class Real>
class Sums {
  using V = Lanes<Real>;
  using Row = WeightRow<RANK, Real>;

  V sums[PART<RANK>][BREADTH] = {};
  V centres[BREADTH] = {};

  template <class Body>
  DEVICE static void each(Body body) {
    UNROLL for (int k = 0; k < PART<RANK>; ++k) {
      UNROLL for (int j = 0; j < BREADTH; ++j)
        body(k, j);
    }
  }

 public:
  DEVICE Sums(const Real* centre, bool is_centred) {
    UNROLL for (int j = 0; j < BREADTH; ++j)
      if (MAY_CENTRE && is_centred) centres[j] = load(centre + j * LANES<Real>);
  }

  template <bool IS_PIXEL = true>
  DEVICE void add(const Real* from, const Row& weights) {
    const Row row = weights;
    V values[BREADTH];
    UNROLL for (int j = 0; j < BREADTH; ++j) {
      values[j] = load_once(from + j * LANES<Real>);
      if (MAY_CENTRE && IS_PIXEL) values[j] -= centres[j];
    }
    each([&](int k, int j) INLINE { sums[k][j] += values[j] * row.at[k]; });
  }

  DEVICE void save(Lines<Real> to) const {
    each([&](int k, int j) INLINE { store(to.at(k, j * LANES<Real>), sums[k][j]); });
  }

  // Adds the mixture of the curves to one result. The first to do so starts it, and the last
  // multiplies it by the gain.
  DEVICE void mix(const Row& curves, Real* to, bool is_first, bool is_last, Real gain) const {
    const Row row = curves;
    V results[BREADTH] = {};
    each([&](int k, int j) INLINE {
      const V term = RANK == 1 ? sums[k][j] : sums[k][j] * row.at[k];
      results[j] = k ? results[j] + term : is_first ? term : load(to + j * LANES<Real>) + term;
    });
    UNROLL for (int j = 0; j < BREADTH; ++j)
      store(to + j * LANES<Real>, is_last ? results[j] * gain : results[j]);
  }
};

// What `correlate_lines` works on: `lines` lines of `length` results.
template <class Real>
class LineWork {
 public:
  Lines<Real> from, to;
  int lines, length;
  Plane<Real> moments, band;
};

template <int RANK, int BREADTH, bool MAY_CENTRE, class Real>
OUTLINED void sum_lines(Tile& tile, const RunningSums& given, int taps, bool is_centred,
                        const LineWork<Real> work) {
  constexpr int PARTS = RANK / PART<RANK>;
  const RunningSums plan = given;
  const int block = plan.block, whole_blocks = plan.whole_blocks;
  const Lines<Real> moments = columns_of(work.moments);
  const Real gain = plan.gain;

  auto take_moments = [=](int index, int line, Lines<Real> to) INLINE {
    const Lines<Real> pixels = work.from.from((index + 1) * block, line);  // block 0 is never whole
    UNROLL for (int part = 0; part < PARTS; ++part) {
      const Tables<RANK, Real> tables(plan, part);
      Sums<RANK, BREADTH, MAY_CENTRE, Real> sums(pixels.data, is_centred);
      IN_ORDER for (int i = 0; i < block; ++i) sums.add(pixels.at(i, 0), tables.moments[i]);
      sums.save(to.from(part * PART<RANK>, 0));
    }
  };
  const int blocks = whole_blocks ? (work.length - 1) / block + whole_blocks : 0;
  stage_blocks<BREADTH, Real>(tile, moments, blocks * RANK, RANK, work.lines, {}, take_moments);

  auto sum_block = [=](int index, int line, Lines<Real> to) INLINE {
    const Lines<Real> pixels = work.from.from(index * block, line);
    const int count = min_of(block, work.length - index * block);
    const Real* centre = pixels.at((taps + block) / 2 - 1, 0);  // it is in all their windows
    UNROLL for (int part = 0; part < PARTS; ++part) {
      const Tables<RANK, Real> tables(plan, part);
      Sums<RANK, BREADTH, MAY_CENTRE, Real> trailing(centre, is_centred);
      ROLLED for (int i = block - 1; i >= count; --i)
        trailing.add(pixels.at(i, 0), tables.trailing[i]);
      IN_ORDER for (int i = count - 1; i >= 0; --i) {
        trailing.add(pixels.at(i, 0), tables.trailing[i]);
        trailing.mix(tables.curves[i], to.at(i, 0), part == 0, false, gain);
      }

      Sums<RANK, BREADTH, MAY_CENTRE, Real> sums(centre, is_centred);
      ROLLED for (int b = 0; b < whole_blocks; ++b) {
        const Table<RANK, Real> rows = tables.whole.from(b * (RANK + 1));
        UNROLL for (int k = 0; k < RANK; ++k)
          sums.template add<false>(moments.at((index + b) * RANK + k, line), rows[k]);
        if (MAY_CENTRE && is_centred) sums.add(pixels.at((b + 1) * block, 0), rows[RANK]);
      }
      const int first = (whole_blocks + 1) * block, shared = taps - 1 - first;
      ROLLED for (int i = 0; i < shared; ++i)
        sums.add(pixels.at(first + i, 0), tables.leading[i]);
      IN_ORDER for (int i = 0; i < count; ++i) {
        sums.add(pixels.at(taps - 1 + i, 0), tables.leading[shared + i]);
        sums.mix(tables.curves[i], to.at(i, 0), false, part == PARTS - 1, gain);
      }
    }
  };
  stage_blocks<BREADTH, Real>(tile, work.to, work.length, block, work.lines, work.band, sum_block);
}

// to(i) = the sum of taps[k] * from(i + k), along each line.
template <Axis AXIS, class Real>
DEVICE void correlate_lines(Tile& tile, const RunningSums& plan, int taps, bool is_centred,
                            const LineWork<Real>& work) {
  constexpr int RANK = sizeof(Real) == 4 ? FLOAT_RANK : DOUBLE_RANK;
  constexpr int BREADTH_OF_A_BOX = AXIS == Axis::Y ? COLUMNS_ABREAST : ABREAST;
  if (plan.rank == 1)  // equal taps never add up to zero
    sum_lines<1, BREADTH_OF_A_BOX, false>(tile, plan, taps, false, work);
  else if (ABREAST > 1 && !is_centred)  // a GPU would rather subtract 0 than compile another copy
    sum_lines<RANK, ABREAST, false>(tile, plan, taps, false, work);
  else
    sum_lines<RANK, ABREAST, true>(tile, plan, taps, is_centred, work);
}
