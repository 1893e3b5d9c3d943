// Computes the flux of coherence-enhancing diffusion in a volume, or the strength of its structure.
//
// It diffuses along the eigenvector of the structure tensor's smallest eigenvalue, and along the
// middle one if that is nearly as small. So fibres diffuse along themselves, and sheets within
// themselves.
#include "stencils.cuh"

struct DiffusionFlux {
  Grid grid;
  Source structure[6];  // yy, yx, xx, zz, zy, zx
  Source source;
  Target targets[3];  // z, y, x; or the strength alone
  int margin;         // of the structure and the targets, around the source
  double contrast, floor;
  Slot entries[6], slices[3];
};

// The eigensystem of a symmetric 3 x 3 matrix, by Jacobi's method, which needs no branch and copes
// with equal eigenvalues.
template <class Real>
struct Eigensystem {
  using V = Lanes<Real>;
  V values[3];
  V off[3];         // off[k] is the entry whose row and column are both not k
  V vectors[3][3];  // vectors[k] goes with values[k]

  template <int P, int Q, int R>
  DEVICE void rotate() {
    const V gap = values[Q] - values[P], twice = off[R] + off[R];
    const V divisor = magnitude(gap) + root(gap * gap + twice * twice) + Real(1e-18);
    const V tangent = (gap < 0 ? -twice : twice) / divisor;
    const V cosine = inverse_root(1 + tangent * tangent), sine = tangent * cosine;
    auto turn = [&](V& p, V& q) INLINE {
      const V old = p;
      p = cosine * old - sine * q, q = sine * old + cosine * q;
    };
    values[P] -= tangent * off[R], values[Q] += tangent * off[R], off[R] = V{};
    turn(off[Q], off[P]);
    UNROLL for (int i = 0; i < 3; ++i)
      turn(vectors[P][i], vectors[Q][i]);
  }

  DEVICE Eigensystem(V yy, V yx, V xx, V zz, V zy, V zx) {
    const V trace = zz + yy + xx, scale = 1 / (trace + NEXT_TO_NOTHING<Real>);
    auto scaled = [&](V entry) INLINE { return if_finite(trace, entry * scale); };
    values[0] = scaled(zz), values[1] = scaled(yy), values[2] = scaled(xx);
    off[0] = scaled(yx), off[1] = scaled(zx), off[2] = scaled(zy);
    UNROLL for (int k = 0; k < 3; ++k) {
      UNROLL for (int i = 0; i < 3; ++i)
        vectors[k][i] = splat<Real>(i == k);
    }
    ROLLED for (int sweep = 0; sweep < (sizeof(Real) == 4 ? 4 : 5); ++sweep)
      rotate<0, 1, 2>(), rotate<0, 2, 1>(), rotate<1, 2, 0>();
    UNROLL for (int k = 0; k < 3; ++k)
      values[k] *= or_zero(trace);
  }

  DEVICE V largest() const { return greater(greater(values[0], values[1]), values[2]); }
  DEVICE V smallest() const { return lesser(lesser(values[0], values[1]), values[2]); }
};

template <class Real>
DEVICE void diffusion_flux(Tile& tile, const DiffusionFlux& args) {
  using V = Lanes<Real>;
  auto entry = [&](int i) INLINE { return tile.plane<Real>(args.entries[i]); };
  auto slice = [&](int k) INLINE { return tile.plane<Real>(args.slices[k]); };
  trim<Real>(tile);
  for_each_known<9>(9, [&](int i) INLINE {
    const int ring = i >= 6, corner = ring ? -args.margin - 1 : 0;
    const Window window{ring ? corner + i - 6 : 0, corner, corner, tile.height + 2 * ring,
                        tile.width + 2 * ring};
    fetch(tile, ring ? args.source : args.structure[i], window, ring ? slice(i - 6) : entry(i));
  });

  const bool writes_strength = !args.targets[1].pixels.data;
  const Real threshold = args.contrast * args.contrast, floor = args.floor;
  stage<Real>(tile.height, tile.width, [&](int y, int x) INLINE {
    const Eigensystem<Real> j(entry(0)(y, x), entry(1)(y, x), entry(2)(y, x), entry(3)(y, x),
                              entry(4)(y, x), entry(5)(y, x));
    const V largest = j.largest(), gap = largest - j.smallest();
    if (writes_strength) {
      const V counted = if_finite(slice(1)(y + 1, x + 1), gap);
      entry(0).set(y, x, counted > 0 ? root(gap) : splat<Real>(MISSING));
      return;
    }
    const Slope<Real> g = volume_slope(slice(0), slice(1), slice(2), y + 1, x + 1);
    const V per_gap = 1 / (gap + NEXT_TO_NOTHING<Real>), faintness = per_gap * threshold;
    const V clarity = quick_decay(faintness * faintness) * (1 - floor);
    V flux[] = {g.z * floor, g.y * floor, g.x * floor};
    UNROLL for (int k = 0; k < 3; ++k) {
      const V(&e)[3] = j.vectors[k];
      // With an FMA the difference need not be 0 where the gap is.
      V share = lesser(magnitude(largest - j.values[k]) * per_gap, splat<Real>(1));
      UNROLL for (int squarings = 0; squarings < 4; ++squarings)
        share *= share;
      const V along = clarity * share * (e[0] * g.z + e[1] * g.y + e[2] * g.x);
      UNROLL for (int i = 0; i < 3; ++i)
        flux[i] += along * e[i];
    }
    UNROLL for (int i = 0; i < 3; ++i)
      entry(i).set(y, x, flux[i]);
  });
  const int results = writes_strength ? 1 : 3;
  for_each_known<3>(results, [&](int i) INLINE { emit(tile, entry(i), args.targets[i]); });
}

KERNEL(diffusion_flux, DiffusionFlux, float)
KERNEL(diffusion_flux, DiffusionFlux, double)
