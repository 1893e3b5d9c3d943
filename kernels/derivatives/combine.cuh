// Combines the responses to a bank of masks, pixel by pixel. CombineRule in
// gpufilt/operators/derivatives/primitives.py describes each rule.
#pragma once
#include "../runtime/quick_math.cuh"
#include "directions.cuh"

enum class CombineRule { Each, Sums, Norm, Steered, Energy, Ridge, Strongest, Orientation };

struct Combination {
  CombineRule rule;
  int responses, guides, results;
  double sine, cosine;  // of the angle, unless a guide holds one for each pixel
  Source guide[2];
  Target target[6];
  Slot first;  // the responses lie one after another, and then the guides
  int plane_bytes;
};

// Gives access to the planes of a Combination. Result i overwrites response i, unless it goes
// straight to the image.
template <class Real>
struct Combiner {
  Tile& tile;
  const Combination& combination;

  DEVICE Slot slot(int index) const {
    return {combination.first.offset + index * combination.plane_bytes, combination.first.stride};
  }
  DEVICE Plane<Real> input(int index) const { return tile.plane<Real>(slot(index)); }
  DEVICE Plane<Real> result(int index) const {
    return canvas<Real>(tile, combination.target[index], slot(index));
  }
  DEVICE Plane<Real> response(int index) const {
    return combination.rule == CombineRule::Each ? result(index) : input(index);
  }

  // Calls body(y, x, inputs) for each pixel, where inputs(k) is its value in plane k. The loop goes
  // in runs, because a CPU prefetches between them.
  template <class Body>
  DEVICE void each_pixel(Body body) const {
    const Plane<Real> first = input(0);
    const int pitch = combination.plane_bytes / sizeof(Real);
    stage_runs<Axis::X, Real>(tile, tile.height, tile.width, [=](int y, int left) INLINE {
      UNROLL_IF_KNOWN for (int x = left; x < left + RUN_WIDTH<Real>; x += LANES<Real>)
        body(y, x, [=](int k) INLINE { return load(first.at(y, x) + k * pitch); });
    });
  }

  DEVICE void fetch_guides() const {
    UNROLL_IF_KNOWN for (int i = 0; i < combination.guides; ++i)
      fetch(tile, combination.guide[i], {0, 0, 0, tile.height, tile.width},
            input(combination.responses + i));
  }

  DEVICE void emit_results() const {
    UNROLL_IF_KNOWN for (int i = 0; i < combination.results; ++i)
      emit(tile, result(i), combination.target[i]);
  }
};

template <class Real>
DEVICE void combine_sums(Combiner<Real> combiner) {
  const int count = combiner.combination.responses / combiner.combination.results;
  UNROLL_IF_KNOWN for (int i = 0; i < combiner.combination.results; ++i) {
    const Plane<Real> result = combiner.result(i);
    combiner.each_pixel([=](int y, int x, auto inputs) INLINE {
      Lanes<Real> sum = inputs(i * count);
      UNROLL_IF_KNOWN for (int k = 1; k < count; ++k)
        sum += inputs(i * count + k);
      result.set(y, x, sum);
    });
  }
}

template <class Real>
DEVICE void combine_norm(Combiner<Real> combiner) {
  const int count = combiner.combination.responses;
  const Plane<Real> result = combiner.result(0);
  combiner.each_pixel([=](int y, int x, auto inputs) INLINE {
    Lanes<Real> sum = inputs(0) * inputs(0);
    if (count > 1) sum += inputs(1) * inputs(1);
    if (count > 2) sum += inputs(2) * inputs(2);
    result.set(y, x, quick_root(sum));
  });
}

// Writes body(direction, inputs) at each pixel. The guide, if there is one, holds the angles.
template <class Real, class Body>
DEVICE void combine_by_direction(Combiner<Real> combiner, Body body) {
  const Combination& combination = combiner.combination;
  const int guide = combination.guides ? combination.responses : 0;
  const Direction<Lanes<Real>> fixed{splat<Real>(combination.sine),
                                     splat<Real>(combination.cosine)};
  const Plane<Real> result = combiner.result(0);
  combiner.each_pixel([=](int y, int x, auto inputs) INLINE {
    result.set(y, x, body(guide ? direction_of(inputs(guide)) : fixed, inputs));
  });
}

template <class Real>
DEVICE void combine_steered(Combiner<Real> combiner) {
  const int order = combiner.combination.responses - 1;
  combine_by_direction(combiner, [=](auto direction, auto inputs) INLINE {
    // The usual order is worth unrolling.
    return order == 2 ? steer(2, direction, inputs) : steer(order, direction, inputs);
  });
}

template <class Real>
DEVICE void combine_energy(Combiner<Real> combiner) {
  combine_by_direction(combiner, [=](auto direction, auto inputs) INLINE {
    const Lanes<Real> even = steer(2, direction, inputs);
    const Lanes<Real> odd = steer(3, direction, [=](int k) INLINE { return inputs(3 + k); });
    return even * even + odd * odd;
  });
}

template <class Real>
DEVICE void combine_ridge(Combiner<Real> combiner) {
  const bool has_best = combiner.combination.guides;
  const Plane<Real> strength = combiner.result(0), angle = combiner.result(1);
  combiner.each_pixel([=](int y, int x, auto inputs) INLINE {
    // With the adjugate, the larger eigenvalue's vector points along the line and not across.
    const auto line = eigensystem(inputs(2), -inputs(1), inputs(0));
    const Lanes<Real> own = line.mean + line.spread, zero = {};
    const Lanes<Real> best = has_best ? inputs(3) : zero, heading = has_best ? inputs(4) : zero;
    strength.set(y, x, own <= best ? best : own);
    angle.set(y, x, own <= best ? heading : line.angle);
  });
}

// Applies one of the rules that can follow a bank in the same launch.
template <class Real>
DEVICE void combine_bank(Combiner<Real> combiner) {
  switch (combiner.combination.rule) {
    case CombineRule::Sums: return combine_sums(combiner);
    case CombineRule::Norm: return combine_norm(combiner);
    case CombineRule::Steered: return combine_steered(combiner);
    case CombineRule::Energy: return combine_energy(combiner);
    case CombineRule::Ridge: return combine_ridge(combiner);
    default: return;
  }
}
