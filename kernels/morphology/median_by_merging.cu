// The median of a square of 7 or 9, for which sorting networks are still the quickest method. It is
// wrong wherever a window has a missing pixel, and rank_by_ordinals.cu then does those tiles again.
#include "../runtime/neighbourhood.cuh"
#include "square_medians.cuh"

struct MedianByMerging {
  Grid grid;
  Neighbourhood around;
  Target target;
  bool in_integers;
  int* missing_found;  // a flag; absent if no pixel can be missing
  Slot result;
};

template <>
constexpr int REGISTERS<MedianByMerging> = 255;

template <class Real>
DEVICE void median_by_merging(Tile& tile, const MedianByMerging& args) {
  auto in_type_of = [&](auto zero) INLINE {
    using T = decltype(zero);
    if (fetch_neighbourhood<T>(tile, args.around, {zero}) && args.missing_found)
      raise_flag(args.missing_found);
    const Plane<T> window = tile.plane<T>(args.around.slot);
    const Plane<T> result = canvas<T>(tile, args.target, args.result);
    if (args.around.width == 7)
      square_medians<7>(tile, window, result);
    else
      square_medians<9>(tile, window, result);
    return emit(tile, result, args.target), true;
  };
  if (!args.in_integers || !in_short_integers<Real>(args.target.type, in_type_of))
    in_type_of(Real());
}

KERNEL(median_by_merging, MedianByMerging, float)
