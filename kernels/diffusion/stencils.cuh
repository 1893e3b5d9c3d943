// The differences that all diffusion kernels are made of. Each is zero if it touches a missing
// pixel, so nothing flows there, and the sum of the valid pixels is conserved.
#pragma once
#include "../runtime/quick_math.cuh"

// Makes `tile.height` by `tile.width` the region that the stages compute, since these need no whole
// runs. In a specialised instance it is the whole tile, whose shape is a constant.
template <class Real>
DEVICE void trim(Tile& tile) {
#ifdef PARAMETERS
  tile.height = tile.most_rows, tile.width = tile.most_columns;
#else
  tile.height = tile.rows, tile.width = round_up(tile.columns, LANES<Real>);
#endif
}

// Returns `value` if `witness` is finite, and otherwise zero.
template <class V>
DEVICE V if_finite(V witness, V value) {
  return is_finite(witness) ? value : V{};
}
template <class V>
DEVICE V or_zero(V value) {
  return if_finite(value, value);
}

// The taps of Scharr's smoother, which is applied across each central difference.
constexpr double SCHARR_CENTRE = 10. / 16, SCHARR_SIDE = 3. / 16;

template <class Real>
DEVICE Lanes<Real> scharr_mean(Lanes<Real> before, Lanes<Real> centre, Lanes<Real> after) {
  return centre * Real(SCHARR_CENTRE) + (before + after) * Real(SCHARR_SIDE);
}
template <class Real>
DEVICE Lanes<Real> scharr_y(Plane<Real> u, int y, int x) {
  auto rise = [&](int at) INLINE { return u(y + 1, at) - u(y - 1, at); };
  return rise(x) * Real(SCHARR_CENTRE / 2) + (rise(x - 1) + rise(x + 1)) * Real(SCHARR_SIDE / 2);
}
template <class Real>
DEVICE Lanes<Real> scharr_x(Plane<Real> u, int y, int x) {
  auto rise = [&](int at) INLINE { return u(at, x + 1) - u(at, x - 1); };
  return rise(y) * Real(SCHARR_CENTRE / 2) + (rise(y - 1) + rise(y + 1)) * Real(SCHARR_SIDE / 2);
}

template <class Real>
struct Slope {
  Lanes<Real> z, y, x;
};

// A pixel and its neighbours along x.
template <class Real>
struct Triple {
  Lanes<Real> left, centre, right;

  DEVICE Triple(Plane<Real> u, int y, int x)
      : left(u(y, x - 1)), centre(u(y, x)), right(u(y, x + 1)) {}
};

// Returns scharr_y and scharr_x together, which lets them share their diagonal differences.
template <class Real>
DEVICE Slope<Real> plane_slope(Triple<Real> above, Triple<Real> here, Triple<Real> below) {
  constexpr Real CENTRE = SCHARR_CENTRE / 2, SIDE = SCHARR_SIDE / 2;
  const Lanes<Real> falling = (below.right - above.left) * SIDE, rising = above.right - below.left;
  const Lanes<Real> down = (below.centre - above.centre) * CENTRE + (falling - rising * SIDE);
  const Lanes<Real> across = (here.right - here.left) * CENTRE + (falling + rising * SIDE);
  const Lanes<Real> all = down + across + here.centre;
  return {Lanes<Real>{}, if_finite(all, down), if_finite(all, across)};
}

// A stage that calls body(y, x, the slope of u there). It goes down several rows at a time, which
// share their loads, except in a GPU's general instance, whose code must stay short.
template <class Real, class Body>
DEVICE void stage_slopes(Plane<Real> u, int height, int width, Body body) {
  constexpr int ROWS = SPECIALISED || LANES<Real> > 1 ? RUN_HEIGHT : 1;
  stage<Real>((height + ROWS - 1) / ROWS, width, [=](int run, int x) INLINE {
    const int top = run * ROWS;
    Triple<Real> above(u, top - 1, x), here(u, top, x);
    UNROLL for (int i = 0; i < ROWS; ++i) {
      if (height % ROWS && top + i >= height) break;
      const Triple<Real> below(u, top + i + 1, x);
      body(top + i, x, plane_slope(above, here, below));
      above = here, here = below;
    }
  });
}

template <class Real>
DEVICE Slope<Real> volume_slope(Plane<Real> above, Plane<Real> u, Plane<Real> below, int y, int x) {
  auto rise = [&](int i, int j) INLINE { return below(i, j) - above(i, j); };
  auto row = [&](int i)
                 INLINE { return scharr_mean<Real>(rise(i, x - 1), rise(i, x), rise(i, x + 1)); };
  const Lanes<Real> deep = scharr_mean<Real>(row(y - 1), row(y), row(y + 1)) * Real(0.5);
  const Lanes<Real> down =
      scharr_mean<Real>(scharr_y(above, y, x), scharr_y(u, y, x), scharr_y(below, y, x));
  const Lanes<Real> across =
      scharr_mean<Real>(scharr_x(above, y, x), scharr_x(u, y, x), scharr_x(below, y, x));
  const Lanes<Real> all = deep + down + across + u(y, x);
  return {if_finite(all, deep), if_finite(all, down), if_finite(all, across)};
}

// Returns a 16th of the fourth difference, which is what the mask [-1, 4, 10, 4, -1] / 16 takes
// away from at(0): all of a zigzag, and nothing of a cubic. It is built from second differences,
// so that only those that touch a missing pixel are left out.
template <class Real, class Line>
DEVICE Lanes<Real> zigzag(Line at) {
  const Lanes<Real> u[] = {at(-2), at(-1), at(0), at(1), at(2)};
  auto bend = [&](int i) INLINE { return or_zero((u[i + 1] - u[i]) - (u[i] - u[i - 1])); };
  return bend(1) * Real(1. / 16) + bend(3) * Real(1. / 16) - bend(2) * Real(2. / 16);
}
template <class Real>
DEVICE Lanes<Real> zigzag_y(Plane<Real> u, int y, int x) {
  return zigzag<Real>([&](int k) INLINE { return u(y + k, x); });
}
template <class Real>
DEVICE Lanes<Real> zigzag_x(Plane<Real> u, int y, int x) {
  return zigzag<Real>([&](int k) INLINE { return u(y, x + k); });
}

// Returns the difference from a pixel to its neighbour, or zero if either is missing.
template <class Real>
DEVICE Lanes<Real> towards(Plane<Real> u, int y, int x, int dy, int dx) {
  return or_zero(u(y + dy, x + dx) - u(y, x));
}

// Keeps a divisor from being zero.
template <class Real>
constexpr Real NEXT_TO_NOTHING = sizeof(Real) == 4 ? 1e-37 : 1e-300;
