// Interpolates an image at a polynomial of each pixel's position, or at a displacement from it.
#include "pixel_map.cuh"
#include "sampling.cuh"
#include "shortcut.cuh"
#ifndef __CUDACC__
#include "short_taps.cuh"
#include "source_box.cuh"
#endif

struct Resample {
  Grid grid;
  Sampling sampling;
  PixelMap map;
  Target target;
  double gain;
  Slot result;
  Shortcut shortcut;
};

template <>
constexpr int REGISTERS<Resample> = 80;  // for the taps along both axes

template <int TAPS, class Real>
OUTLINED void interpolate_tile(Tile& tile, const Resample& arguments, Plane<Real> result) {
  const Source& source = arguments.sampling.source;
  const Real gain = arguments.gain;
#ifndef __CUDACC__
  const Sampling& sampling = arguments.sampling;
  const PixelMap& map = arguments.map;
  if (lies_beyond_the_edge<Real>(tile, sampling, map, arguments.shortcut)) {
    const Lanes<Real> cval = splat(Real(source.cval) * gain);
    return stage<Real>(tile.rows, tile.columns,
                       [=](int y, int x) INLINE { result.set(y, x, cval); });
  }
  if constexpr (TAPS <= 2 && sizeof(Real) == 4) {
    if (gain == 1 && interpolate_short_taps<TAPS>(tile, sampling, map, arguments.shortcut, result))
      return;
  }
  if (SourceBox<Real> box; fetch_box(tile, sampling, map, arguments.shortcut, box)) {
    tile.next_input = next_box(tile, source, map, box);
    return interpolate_in_box<TAPS>(tile, sampling.interpolator, map, box, gain, result);
  }
#endif
  const char* image = address(source.pixels, tile.batch, tile.z, 0, 0);
  const Region region = region_of(tile), inside{tile.rows, tile.columns};
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    if (SPECIALISED && (y >= inside.rows || x >= inside.columns)) return;
    const Resample& args = afresh(arguments);
    TapSpans<TAPS, Real> spans[2];
    place_taps(tile, args.map, 0, y, x, spans);
    result.set(y, x, interpolate(args.sampling, image, spans[0], spans[1]) * gain);
  });
}

template <class Real>
DEVICE void resample(Tile& tile, const Resample& args) {
  fetch_shifts<Real>(tile, args.map, 0);
  const Plane<Real> result = canvas<Real>(tile, args.target, args.result);
  switch (args.sampling.interpolator.taps) {
    case 1: interpolate_tile<1>(tile, args, result); break;
    case 2: interpolate_tile<2>(tile, args, result); break;
    case 4: interpolate_tile<4>(tile, args, result); break;
    case 6: interpolate_tile<6>(tile, args, result); break;
    default: interpolate_tile<8>(tile, args, result);
  }
  emit(tile, result, args.target);
}

KERNEL(resample, Resample, float)
KERNEL(resample, Resample, double)
