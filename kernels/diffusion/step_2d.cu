// Takes one explicit step of 2-D anisotropic diffusion, from the structure tensor to the result.
#include "terms.cuh"

// Here Aos means only the explicit part of that scheme; aos_solve.cu does the rest.
enum class DiffusionScheme { Optimal, Split, Standard, Nonnegative, Aos };

struct DiffusionPlane {
  Grid grid;
  Source source;  // its z axis holds the bands that share the tensor
  Target target;
  DiffusionScheme scheme;
  double step, damping;
  DiffusionSlots slots;
  DiffusionTensor tensor;
};

DEVICE Target band_of(Target target, int band) {
  target.pixels.data += band * target.pixels.stride[1];
  if (target.nodata_mask.data) target.nodata_mask.data += band * target.nodata_mask.stride[1];
  return target;
}

template <class Real>
DEVICE void diffusion_plane(Tile& tile, const DiffusionPlane& args) {
  const DiffusionTerms<Real> terms(tile, args.tensor.entries, args.slots);
  const DiffusionScheme scheme = args.scheme;
  canvas<Real>(tile, args.target, args.slots.change);  // a CPU starts to prefetch the target
  load_tensor<Real>(tile, args.tensor);
  apply_diffusivity<Real>(tile, args.tensor);
  if (scheme == DiffusionScheme::Split) terms.split_tensor();

  ROLLED for (int band = 0; band < args.tensor.bands; ++band) {
    terms.fetch_pixels(args.source, band);
    if (scheme == DiffusionScheme::Optimal || scheme == DiffusionScheme::Split)
      terms.start_optimal();
    else if (scheme == DiffusionScheme::Nonnegative)
      terms.start_nonnegative();
    else
      terms.start_standard(scheme == DiffusionScheme::Aos);
    if (scheme == DiffusionScheme::Split) terms.add_isotropic();
    if (args.damping) terms.add_damping(args.damping);

    const Plane<Real> u = terms.pixels(), result = terms.change();
    const Real step = args.step;
    stage<Real>(tile.rows, tile.columns,
                [=](int y, int x) INLINE { result.set(y, x, u(y, x) + result(y, x) * step); });
    emit(tile, result, band_of(afresh(args.target), band));
  }
}

KERNEL(diffusion_plane, DiffusionPlane, float)
KERNEL(diffusion_plane, DiffusionPlane, double)
