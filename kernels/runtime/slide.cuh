// Correlation along one axis, with the window sliding through registers.
#pragma once
#include "tile.cuh"

// Longer sums are taken in parts: the rounding errors of equal taps all lean the same way.
constexpr int LONGEST_SUM = 224;

// `count` weights, starting at `first` of a kernel's list.
struct Taps {
  const Weights& weights;
  int first, count;
};

#ifdef __CUDACC__
#include "gpu/slide.cuh"
#else
template <Axis AXIS, bool CENTRED, class Real>
void slide_unrolled(Tile&, Plane<Real> from, Plane<Real> to, int height, Taps);
#endif

// Several results in a line, summed at once, so that a value is loaded once for all that use it.
// Every sum takes its terms in the same order: a result does not depend on its place in a tile.
//
// A CENTRED run sums w * (pixel - centre). If the taps add up to zero that is the same number, but
// free of the data's offset, and exactly zero on a flat field.
template <Axis AXIS, class Real, bool CENTRED = false>
class Run {
  static constexpr bool DOWN = AXIS == Axis::Y;
  static constexpr int LENGTH = DOWN ? RUN_HEIGHT : RUN_VECTORS;
  static constexpr int BREADTH = DOWN ? RUN_BREADTH : 1;
  // The distance in pixels from one sum to the next. Only taps this far apart can share a load.
  static constexpr int SPACING = DOWN ? 1 : LANES<Real>;

  Lanes<Real> sums[LENGTH][BREADTH] = {};
  Lanes<Real> centres[CENTRED ? LENGTH : 1][BREADTH];

  DEVICE static Real* place(Plane<Real> plane, int along, int abreast) {
    return DOWN ? plane.at(along, abreast * LANES<Real>) : plane.at(0, along);
  }

  template <class Body>
  DEVICE static void each(Plane<Real> plane, Body body) {
    UNROLL for (int i = 0; i < LENGTH; ++i) {
      UNROLL for (int j = 0; j < BREADTH; ++j)
        body(i, j, place(plane, i * SPACING, j));
    }
  }

  DEVICE void add_term(int i, int j, Lanes<Real> value, Real w) {
    if constexpr (CENTRED) value -= centres[i][j];
    sums[i][j] += value * w;
  }

  // Adds GROUP taps: k, k + SPACING, and so on.
  template <int GROUP>
  DEVICE void add_group(Plane<Real> window, Taps taps, int k) {
    Real w[GROUP];
    UNROLL for (int g = 0; g < GROUP; ++g) {
      w[g] = weight<Real>(taps.weights, taps.first + k + g * SPACING);
    }
    window.data = place(window, k, 0);
    UNROLL for (int step = 0; step < LENGTH + GROUP - 1; ++step) {
      UNROLL for (int j = 0; j < BREADTH; ++j) {
        const Real* from = place(window, step * SPACING, j);
        Lanes<Real> value = GROUP > 1 ? load_once(from) : load(from);
        UNROLL for (int g = 0; g < GROUP; ++g) {
          if (step - g >= 0 && step - g < LENGTH) add_term(step - g, j, value, w[g]);
        }
      }
    }
  }

  // Adds COUNT taps: k, k + 1, and so on.
  template <int COUNT>
  DEVICE void add_neighbours(Plane<Real> window, Taps taps, int k) {
    Real w[COUNT];
    UNROLL for (int g = 0; g < COUNT; ++g)
      w[g] = weight<Real>(taps.weights, taps.first + k + g);
    each(window.from(0, k), [&](int i, int j, const Real* at) INLINE {
      add_term(i, j, load(at), w[0]);
      add_term(i, j, load_shifted<1>(at), w[1]);
      if constexpr (COUNT == 4) {
        add_term(i, j, load_shifted<2>(at), w[2]);
        add_term(i, j, load_shifted<3>(at), w[3]);
      }
    });
  }

 public:
  // Each of these takes a plane that begins at the run's first pixel, or at its first tap.
  DEVICE void centre_on(Plane<Real> plane) {
    each(plane, [&](int i, int j, Real* at) INLINE { centres[i][j] = load(at); });
  }
  DEVICE void resume(Plane<Real> plane) {
    each(plane, [&](int i, int j, Real* at) INLINE { sums[i][j] += load(at); });
  }
  DEVICE void save(Plane<Real> plane) const {
    each(plane, [&](int i, int j, Real* at) INLINE { store(at, sums[i][j]); });
  }

  // The centres take the registers of half of the taps.
  template <int GROUP = (DOWN ? TAPS_ALONG_Y : TAPS_ALONG_X) / (CENTRED ? 2 : 1)>
  DEVICE void add(Plane<Real> window, Taps taps, int k = 0) {
    constexpr int PHASES = GROUP > 1 ? SPACING : 1;
    if constexpr (GROUP == 1 && !DOWN && NEIGHBOURS<Real> > 1) {
      ROLLED for (; k + NEIGHBOURS<Real> <= taps.count; k += NEIGHBOURS<Real>)
        add_neighbours<NEIGHBOURS<Real>>(window, taps, k);
    }
    ROLLED for (; k + GROUP * PHASES <= taps.count; k += GROUP * PHASES) {
      ROLLED for (int phase = 0; phase < PHASES; ++phase)
        add_group<GROUP>(window, taps, k + phase);
    }
    if constexpr (GROUP > 1) add<GROUP / 2>(window, taps, k);
  }
};

// to(y, x) = the sum of taps[k] * from(y + k, x), or of taps[k] * from(y, x + k).
template <Axis AXIS, bool CENTRED, class Real>
OUTLINED void slide(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps) {
  const Plane<Real> centres =
      AXIS == Axis::Y ? from.from(taps.count / 2, 0) : from.from(0, taps.count / 2);
  if constexpr (SPECIALISED) {
    if (taps.count <= LONGEST_SUM)
      return slide_unrolled<AXIS, CENTRED>(tile, from, to, height, taps);
  }
  ROLLED for (int k = 0; k < taps.count; k += LONGEST_SUM) {
    const Plane<Real> window = AXIS == Axis::Y ? from.from(k, 0) : from.from(0, k);
    const Taps part{taps.weights, taps.first + k, min_of(taps.count - k, LONGEST_SUM)};
    stage_runs<AXIS, Real>(tile, height, tile.width, [=](int y, int x) INLINE {
      Run<AXIS, Real, CENTRED> run;
      if constexpr (CENTRED) run.centre_on(centres.from(y, x));
      run.add(window.from(y, x), part);
      if (k) run.resume(to.from(y, x));
      run.save(to.from(y, x));
    });
  }
}
