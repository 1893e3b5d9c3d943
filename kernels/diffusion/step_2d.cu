// Takes one explicit step of 2-D anisotropic diffusion, from the structure tensor to the result.
#include "terms.cuh"

// Here Aos means only the explicit part of that scheme; aos_solve.cu does the rest.
enum class DiffusionScheme { Optimal, Split, Standard, Nonnegative, Aos };

struct DiffusionPlane {
  Grid grid;
  Source source;  // its z axis holds the bands that share the tensor
  Target target;
  DiffusionScheme scheme;
  bool is_damped;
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
  using Scheme = DiffusionScheme;
  const Scheme scheme = args.scheme;
  const bool is_damped = args.is_damped;
  trim<Real>(tile);
  canvas<Real>(tile, args.target, args.slots.change);  // a CPU starts to prefetch the target
  load_tensor<Real>(tile, args.tensor);
  const Diffusivities<Real> d(tile, args.tensor);
  if (scheme != Scheme::Optimal && scheme != Scheme::Split) d.store(tile);

  ROLLED for (int band = 0; band < args.tensor.bands; ++band) {
    const DiffusionTerms<Real> terms(tile, afresh(args.slots));
    terms.fetch_pixels(args.source, band);
    if (scheme == Scheme::Optimal)
      terms.template prepare_flux<false>(d);
    else if (scheme == Scheme::Split)
      terms.template prepare_flux<true>(d);
    else if (scheme == Scheme::Nonnegative)
      terms.prepare_nonnegative(d.planes);
    else
      terms.prepare_standard(d.planes, scheme == Scheme::Aos);
    if (is_damped) terms.prepare_damping();

    const Real step = args.step, damping = args.damping;
    const Target target = band_of(afresh(args.target), band);
    emit_each<Real>(tile, target, args.slots.change, [=](int y, int x) INLINE {
      Lanes<Real> change = scheme == Scheme::Optimal ? terms.optimal(y, x)
                           : scheme == Scheme::Split ? terms.split(y, x)
                                                     : terms.change(y, x);
      if (is_damped) change += terms.damping(y, x) * damping;
      return terms.pixels(y, x) + change * step;
    });
  }
}

KERNEL(diffusion_plane, DiffusionPlane, float)
KERNEL(diffusion_plane, DiffusionPlane, double)
