// Combines responses that are images already: a stored basis, or a bank that took several launches.
#include "combine.cuh"

struct Combine {
  Grid grid;
  Combination combination;
  Source responses[9];
};

// Returns the angle at which the steered response is largest in magnitude. A scan finds the right
// peak, or one within 0.12 % of it, and Newton's method finds its top.
template <class Real, class Term>
DEVICE Lanes<Real> search_angle(int order, Term term) {
  using V = Lanes<Real>;
  const int steps = 32 * order;
  const Real step = Real(PI) / steps;
  const Direction<V> turn = direction_of(splat(step));
  Direction<V> at{V{}, splat<Real>(1)};
  V angle = {}, best = {};
  ROLLED for (int i = 0; i < steps; ++i) {
    const V size = magnitude(steer(order, at, term));
    angle = size > best ? splat(i * step) : angle;
    best = greater(size, best);
    at = {at.sine * turn.cosine + at.cosine * turn.sine,
          at.cosine * turn.cosine - at.sine * turn.sine};
  }

  auto derivative = [=](auto of) INLINE {
    return [=](int k) INLINE {
      return (k > 0 ? of(k - 1) * Real(order - k + 1) : V{}) -
             (k < order ? of(k + 1) * Real(k + 1) : V{});
    };
  };
  ROLLED for (int i = 0; i < 4; ++i) {
    at = direction_of(angle);
    const V change =
        steer(order, at, derivative(term)) / steer(order, at, derivative(derivative(term)));
    angle -= magnitude(change) < step ? change : V{};
  }
  return angle > Real(PI / 2) ? angle - Real(PI) : angle;
}

template <class Real>
DEVICE void combine_strongest(Combiner<Real> combiner) {
  using V = Lanes<Real>;
  const int order = combiner.combination.responses - 1;
  const Plane<Real> responses = combiner.result(0), angles = combiner.result(1);
  combiner.each_pixel([=](int y, int x, auto inputs) INLINE {
    V angle;
    if (order == 1) {
      angle = angle_of(inputs(0), inputs(1));
    } else if (order == 2) {
      const V sign = inputs(0) + inputs(2) < 0 ? splat<Real>(-1) : splat<Real>(1);
      angle = eigensystem(sign * inputs(0), sign * inputs(1) / 2, sign * inputs(2)).angle;
    } else {
      angle = search_angle<Real>(order, inputs);
    }
    V response = steer(order, direction_of(angle), inputs);
    if (order % 2) {  // half a turn changes the sign
      angle = response < 0 ? (angle > 0 ? angle - Real(PI) : angle + Real(PI)) : angle;
      response = magnitude(response);
    }
    responses.set(y, x, response);
    angles.set(y, x, magnitude(response) > 0 ? angle : response);
  });
}

template <class Real>
DEVICE void combine(Tile& tile, const Combine& args) {
  const Combiner<Real> combiner{tile, args.combination};
  UNROLL_IF_KNOWN for (int i = 0; i < args.combination.responses; ++i)
    fetch(tile, args.responses[i], {0, 0, 0, tile.height, tile.width}, combiner.input(i));
  combiner.fetch_guides();
  if (args.combination.rule == CombineRule::Strongest) {
    combine_strongest(combiner);
  } else if (args.combination.rule == CombineRule::Orientation) {
    describe_orientation<Real>(
        tile, [&](int i) INLINE { return combiner.input(i); },
        [&](int i) INLINE { return combiner.result(i); });
  } else {
    combine_bank(combiner);
  }
  combiner.emit_results();
}

KERNEL(combine, Combine, float)
KERNEL(combine, Combine, double)
