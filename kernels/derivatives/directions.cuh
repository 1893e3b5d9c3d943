// The arithmetic of directions at one pixel.
#pragma once
#include "../runtime/math.cuh"

// Returns the sum of term(k) * sin^(order - k) * cos^k, for k from 0 to `order`.
template <class V, class Term>
DEVICE V steer(int order, Direction<V> direction, Term term) {
  V sum = term(0), power = direction.cosine;
  for (int k = 1; k <= order; ++k) {
    sum = sum * direction.sine + term(k) * power;
    power *= direction.cosine;
  }
  return sum;
}

// A symmetric 2 x 2 matrix has the eigenvalues mean + spread and mean - spread.
template <class V>
struct Eigensystem {
  V mean, spread;
  V angle;  // of the larger one's eigenvector; 0 if they are equal
};

template <class V>
DEVICE Eigensystem<V> eigensystem(V yy, V yx, V xx) {
  const V half = (xx - yy) / 2;
  // The entries may be squares already, so they are scaled before they are squared again.
  const V scale = magnitude(half) + magnitude(yx), divisor = scale == 0 ? 1 - V{} : scale;
  const V cosine = half / divisor, sine = yx / divisor;
  // Adding 0 turns -0 into 0, so that an upright vector is always at +PI / 2.
  return {(xx + yy) / 2, scale * root(cosine * cosine + sine * sine),
          scale > 0 ? angle_of(sine + 0, cosine) / 2 : scale};
}

// Turns a tensor (yy, yx, xx) in the planes input(0 to 2) into its angle, coherence and energy in
// result(0 to 2). They may be the same planes.
template <class Real, class Inputs, class Results>
DEVICE void describe_orientation(const Tile& tile, Inputs input, Results result) {
  const Plane<Real> yy = input(0), yx = input(1), xx = input(2);
  const Plane<Real> angle = result(0), coherence = result(1), energy = result(2);
  stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
    const auto tensor = eigensystem(yy(y, x), yx(y, x), xx(y, x));
    const Lanes<Real> ratio = lesser(splat<Real>(1), tensor.spread / tensor.mean);
    angle.set(y, x, tensor.angle);
    coherence.set(y, x, tensor.mean == 0 ? Lanes<Real>{} : ratio);
    energy.set(y, x, 2 * tensor.mean);
  });
}
