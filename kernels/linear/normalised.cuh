// The rule for missing pixels of smoothers and of a user's mask. A mask w gives
//
//   the sum of w * f over valid pixels  +  m * the sum of w over missing ones,
//
// where m is the |w|-weighted mean of the valid pixels, or the centre if they have no weight.
// Each sum is the mask applied to another view of the image: a Term. A tile whose pixels are all
// valid needs only the first.
#pragma once
#include "../runtime/tile.cuh"

enum class Term {
  Values,      //  w  on the pixels, with 0 for a missing one
  Ones,        // |w| on 1 everywhere
  Support,     // |w| on 1 for a valid pixel and 0 for a missing one
  Magnitudes,  // |w| on the pixels, with 0 for a missing one
  Missing,     //  w  on 0 for a valid pixel and 1 for a missing one
};

struct Linear {
  Source source;
  Target target;
  Source addend;  // if present, the result is gain * filtered + addend_gain * addend
  double gain, addend_gain;
  bool averages;      // no weight is negative, and the centre has some
  Index absolute_at;  // where |w| begins in the list of weights
  bool is_partial;    // this is one launch of several, and yields `term` alone
  Term term;
  int* missing_found;  // if present, such a launch raises this flag at a missing pixel
  Slot sum, work, mean;
};

DEVICE int first_weight(const Linear& linear, Term term) {
  return linear.averages || term == Term::Values || term == Term::Missing ? 0 : linear.absolute_at;
}

template <class Real>
DEVICE Reading<Real> reading_for(Term term) {
  return {Real(term == Term::Missing || term == Term::Ones),
          term == Term::Values || term == Term::Magnitudes, Real(term != Term::Missing)};
}

// Turns `sum` from the Values term into the result. It is a loop over the other terms so that the
// mask's code is there once, not four times.
template <class Real, class Mask>
DEVICE void correct_for_missing(Tile& tile, const Linear& linear, Mask mask, Plane<Real> sum) {
  const Plane<Real> work = tile.plane<Real>(linear.work), mean = tile.plane<Real>(linear.mean);
  const Lanes<Real> zero = {}, unknown = splat<Real>(MISSING);
  const int height = tile.height, width = tile.width;
  auto each = [&](auto body) INLINE { stage<Real>(height, width, body); };
  const Term first = linear.averages ? Term::Ones : Term::Support;
  const Term last = linear.averages ? Term::Support : Term::Missing;
  Real full_support = 1;

  ROLLED for (Term term = first; term <= last; term = Term(int(term) + 1)) {
    // Ones is the same everywhere. It is summed just as Support is, so that their ratio is
    // exactly 1 away from missing pixels.
    tile.height = term == Term::Ones ? RUN_HEIGHT : height;
    tile.width = term == Term::Ones ? RUN_WIDTH<Real> : width;
    mask(tile, term, work);
    if (term == Term::Ones) {
      full_support = take_corner(work);
    } else if (linear.averages) {  // the formula comes down to normalised convolution
      each([&](int y, int x) INLINE { sum.set(y, x, sum(y, x) * (full_support / work(y, x))); });
    } else if (term == Term::Support) {
      each([&](int y, int x) INLINE { mean.set(y, x, work(y, x)); });
    } else if (term == Term::Magnitudes) {
      each([&](int y, int x) INLINE {
        Lanes<Real> support = mean(y, x);
        mean.set(y, x, support > zero ? work(y, x) / support : unknown);
      });
    } else {
      each([&](int y, int x) INLINE {
        Lanes<Real> m = mean(y, x), lost = work(y, x);
        sum.set(y, x, sum(y, x) + (m == m ? m * lost : zero));
        mean.set(y, x, m == m ? zero : lost);  // from here on, the weight left to the centre
      });
    }
  }

  tile.height = height, tile.width = width;  // as they are, but a compiler cannot tell
  fetch(tile, linear.source, {0, 0, 0, height, width}, work);
  const bool averages = linear.averages;
  each([&](int y, int x) INLINE {  // a missing centre is NaN even at weight 0, and so stays missing
    sum.set(y, x, sum(y, x) + (averages ? zero : mean(y, x)) * work(y, x));
  });
}

// Emits a tile's result, after blending it with the addend if there is one.
template <class Real>
DEVICE void blend_and_emit(Tile& tile, const Linear& linear, Plane<Real> sum) {
  if (linear.addend.pixels.data) {
    const Plane<Real> addend = tile.plane<Real>(linear.work);
    const Real gain = linear.gain, addend_gain = linear.addend_gain;
    fetch(tile, linear.addend, {0, 0, 0, tile.height, tile.width}, addend);
    stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
      sum.set(y, x, sum(y, x) * gain + addend(y, x) * addend_gain);
    });
  }
  emit(tile, sum, linear.target);
}

// Applies a linear filter to a tile. mask(tile, term, plane) puts one term of the tile into the
// plane, and returns whether it met a missing pixel.
template <class Real, class Mask>
DEVICE void filter_linear(Tile& tile, const Linear& linear, Mask mask) {
  const Plane<Real> sum = canvas<Real>(tile, linear.target, linear.sum);
  if (mask(tile, linear.term, sum)) {
    if (!linear.is_partial)
      correct_for_missing(tile, linear, mask, sum);
    else if (linear.missing_found)
      raise_flag(linear.missing_found);
  }
  blend_and_emit(tile, linear, sum);
}
