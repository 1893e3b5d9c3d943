// Writes the entries of a 2-D diffusion tensor, or the strength of the structure.
#include "tensor.cuh"

struct DiffusionFields {
  Grid grid;
  Source image;       // if present, the one target is the strength at its valid pixels
  Target targets[3];  // otherwise yy, yx and xx
  DiffusionTensor tensor;
};

// Stores in yy the root of the gap between the eigenvalues. It is missing where the gap is zero,
// and where no band is valid.
template <class Real>
DEVICE void measure_strength(Tile& tile, const DiffusionFields& args) {
  const TensorPlanes<Real> j(tile, args.tensor.entries);
  const bool has_yy = !args.tensor.guide.pixels.data;
  const Lanes<Real> missing = splat<Real>(MISSING);
  stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
    const Lanes<Real> gap = anisotropy_at(j, has_yy, y, x).gap;
    j.xx.set(y, x, gap > 0 ? root(gap) : missing), j.yy.set(y, x, missing);
  });
  ROLLED for (int band = 0; band < args.tensor.bands; ++band) {
    fetch(tile, args.image, {band, 0, 0, tile.height, tile.width}, j.yx);
    stage<Real>(tile.height, tile.width, [=](int y, int x) INLINE {
      j.yy.set(y, x, j.yx(y, x) == j.yx(y, x) ? j.xx(y, x) : j.yy(y, x));
    });
  }
}

template <class Real>
DEVICE void diffusion_fields(Tile& tile, const DiffusionFields& args) {
  trim<Real>(tile);
  load_tensor<Real>(tile, args.tensor);
  const int results = args.image.pixels.data ? 1 : 3;
  if (results == 1)
    measure_strength<Real>(tile, args);
  else
    Diffusivities<Real>(tile, args.tensor).store(tile);
  for_each_known<3>(results, [&](int i) INLINE {
    emit(tile, tile.plane<Real>(entry(args.tensor.entries, i)).from(1, 1), args.targets[i]);
  });
}

KERNEL(diffusion_fields, DiffusionFields, float)
KERNEL(diffusion_fields, DiffusionFields, double)
