// Takes one step of the optimal scheme in a volume, given the flux.
#include "stencils.cuh"

struct DiffusionVolume {
  Grid grid;
  Source flux[3];  // z, y, x, with a margin of one pixel
  Source source;
  Target target;
  bool is_damped;
  double step, damping;
  Slot window, rows, change, calm[5];
};

template <class Real>
DEVICE void diffusion_volume(Tile& tile, const DiffusionVolume& args) {
  trim<Real>(tile);
  const Plane<Real> window = tile.plane<Real>(args.window), change = tile.plane<Real>(args.change);
  const int height = tile.height, width = tile.width;
  stage<Real>(height, width, [=](int y, int x) INLINE { change.set(y, x, Lanes<Real>{}); });

  for_each_known<9>(9, [&](int i) INLINE {
    const int axis = i / 3, k = i % 3;
    const Real gain = axis == 0 ? Real(0.5) * (k - 1) : Real(k == 1 ? SCHARR_CENTRE : SCHARR_SIDE);
    if (gain == 0) return;
    fetch(tile, args.flux[axis], {k, 0, 0, height + 2, width + 2}, window);
    const Plane<Real> j = window.from(1, 1);
    stage<Real>(height, width, [=](int y, int x) INLINE {
      auto row = [&](int i) INLINE { return scharr_mean<Real>(j(i, x - 1), j(i, x), j(i, x + 1)); };
      const Lanes<Real> part = axis == 0   ? scharr_mean<Real>(row(y - 1), row(y), row(y + 1))
                               : axis == 1 ? scharr_y(j, y, x)
                                           : scharr_x(j, y, x);
      change.set(y, x, change(y, x) + part * gain);
    });
  });

  // The damping is that of terms.cuh. The tile's own slice comes last, and stays in the window.
  const Real step = args.step, damping = args.damping;
  const Plane<Real> u = window.from(2, 2), rows = tile.plane<Real>(args.rows).from(2, 0);
  auto calm = [&](int z) INLINE { return tile.plane<Real>(args.calm[z + 2]); };
  ROLLED for (int i = args.is_damped ? 1 : 5; i <= 5; ++i) {
    const int z = (i + 2) % 5 - 2;
    fetch(tile, args.source, {z, -2, -2, height + 4, width + 4}, window);
    if (!args.is_damped) break;
    stage<Real>(height + 4, width, [=](int y, int x) INLINE {
      rows.set(y - 2, x, u(y - 2, x) - zigzag_x(u, y - 2, x));
    });
    stage<Real>(height, width,
                [&](int y, int x) INLINE { calm(z).set(y, x, rows(y, x) - zigzag_y(rows, y, x)); });
  }
  stage<Real>(height, width, [&](int y, int x) INLINE {
    auto line = [&](int z) INLINE { return calm(z)(y, x); };
    Lanes<Real> sum = change(y, x);
    if (args.is_damped) sum += (line(0) - u(y, x) - zigzag<Real>(line)) * damping;
    change.set(y, x, u(y, x) + sum * step);
  });
  emit(tile, change, args.target);
}

KERNEL(diffusion_volume, DiffusionVolume, float)
KERNEL(diffusion_volume, DiffusionVolume, double)
