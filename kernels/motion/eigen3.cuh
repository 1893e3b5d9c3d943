// Solves the eigenproblem of a symmetric 3 x 3 matrix, without branches or trigonometry.
//
// The cubic's closed form loses half the digits of two eigenvalues that nearly coincide. But the
// third is then far from both, and well conditioned. So only that one is taken from the cubic; the
// other two come from the 2 x 2 problem in the plane normal to its eigenvector (Eberly 2014).
#pragma once
#include "../runtime/math.cuh"

template <class V>
struct Vector3 {
  V t, y, x;

  DEVICE V dot(const Vector3& other) const { return t * other.t + y * other.y + x * other.x; }
  DEVICE Vector3 operator*(V factor) const { return {t * factor, y * factor, x * factor}; }
  DEVICE Vector3 operator+(const Vector3& other) const {
    return {t + other.t, y + other.y, x + other.x};
  }
};

template <class Mask, class V>
DEVICE Vector3<V> either(Mask is_first, const Vector3<V>& a, const Vector3<V>& b) {
  return {is_first ? a.t : b.t, is_first ? a.y : b.y, is_first ? a.x : b.x};
}

template <class V>
struct Symmetric3 {
  V tt, ty, tx, yy, yx, xx;

  DEVICE Symmetric3 operator*(V factor) const {
    return {tt * factor, ty * factor, tx * factor, yy * factor, yx * factor, xx * factor};
  }
  DEVICE Vector3<V> operator()(const Vector3<V>& v) const {
    return {v.dot({tt, ty, tx}), v.dot({ty, yy, yx}), v.dot({tx, yx, xx})};
  }
  DEVICE Symmetric3 adjugate() const {
    return {yy * xx - yx * yx, tx * yx - ty * xx, ty * yx - tx * yy,
            tt * xx - tx * tx, ty * tx - tt * yx, tt * yy - ty * ty};
  }
};

template <class V>
struct Eigen3 {
  V largest, middle, smallest;
  Vector3<V> of_largest, of_smallest;  // of any length
};

// Returns the unit eigenvector whose eigenvalue lies farthest from the others. `side` is positive
// if that is the largest, and negative if it is the smallest.
template <class Real, class V>
DEVICE Vector3<V> isolated_eigenvector(Symmetric3<V> m, V& side) {
  // Differences leave a trace of 0 even when the diagonal is nearly constant.
  const V t_y = (m.tt - m.yy) * Real(1 / 3.), y_x = (m.yy - m.xx) * Real(1 / 3.);
  m.tt = 2 * t_y + y_x, m.yy = y_x - t_y, m.xx = -t_y - 2 * y_x;
  const V square = (m.tt * m.tt + m.yy * m.yy + m.xx * m.xx) * Real(1 / 6.) +
                   (m.ty * m.ty + m.tx * m.tx + m.yx * m.yx) * Real(1 / 3.);
  m = m * (1 / root(greater(square, splat<Real>(1e-36))));

  // Now the eigenvalues solve b^3 - 3 b = det, and the outermost lies between root 3 and 2.
  const Symmetric3<V> minors = m.adjugate();
  side = m.tt * minors.tt + m.ty * minors.ty + m.tx * minors.tx;
  const V size = magnitude(side);
  V b = Real(1.7320508) + size * (Real(0.1636) - size * Real(0.0149));
  UNROLL for (int step = 0; step < (sizeof(Real) == 4 ? 2 : 3); ++step)
    b = (2 * b * b * b + size) / (3 * b * b - 3);  // Newton's method
  b = side >= 0 ? b : -b;

  // Every column of this adjugate is a multiple of the eigenvector. Take the longest.
  m.tt -= b, m.yy -= b, m.xx -= b;
  const Symmetric3<V> a = m.adjugate();
  Vector3<V> v = either<decltype(b > b), V>(a.tt > a.yy, {a.tt, a.ty, a.tx}, {a.ty, a.yy, a.yx});
  v = either(a.xx > greater(a.tt, a.yy), {a.tx, a.yx, a.xx}, v);
  return v * (1 / root(v.dot(v)));
}

// Returns the eigensystem of a matrix whose entries are at most about 1.
template <class Real, class V>
DEVICE Eigen3<V> eigen3(const Symmetric3<V>& m) {
  const V one = splat<Real>(1);
  V side;
  const Vector3<V> n = isolated_eigenvector<Real>(m, side);

  // Two unit vectors normal to it and to each other (Duff et al. 2017).
  const V sign = n.x >= 0 ? one : -one, k = -1 / (sign + n.x), shear = n.t * n.y * k;
  const Vector3<V> u{1 + sign * n.t * n.t * k, sign * shear, -sign * n.t};
  const Vector3<V> w{shear, sign + n.y * n.y * k, -n.y};

  const V uu = u.dot(m(u)), uw = w.dot(m(u)), ww = w.dot(m(w)), alone = n.dot(m(n));
  const V mean = (uu + ww) * Real(0.5), half = (uu - ww) * Real(0.5);
  const V gap = root(half * half + uw * uw), longer = gap > 0 ? gap + magnitude(half) : one;
  const V along_u = half >= 0 ? longer : uw, along_w = half >= 0 ? uw : longer;
  const auto is_top = side >= 0;
  const V largest = is_top ? alone : mean + gap;
  const V middle = lesser(is_top ? mean + gap : mean - gap, largest);
  return {largest, middle, lesser(is_top ? mean - gap : alone, middle),
          either(is_top, n, u * along_u + w * along_w),
          either(is_top, w * along_u + u * -along_w, n)};
}
