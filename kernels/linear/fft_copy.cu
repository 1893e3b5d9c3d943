// Copies a window of an extended image, as a rule into a block that is to be transformed.
#include "fft_bins.cuh"

// What is copied of each pixel. Every view but Pixels gives 0 for a missing one.
enum class FftView { Pixels, Values, Valid, Magnitudes, Squares };

struct FftCopy {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  FftView view;
  double scale;
  double cut, ceiling;  // a value is kept if its magnitude is above the one, and up to the other
  Array pivot;          // if present, a double for each image, subtracted from its pixels
  const char* taper;    // if present, a factor for each row and then one for each column
  Slot values;
};

template <class Real>
DEVICE void fft_copy(Tile& tile, const FftCopy& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  fetch(tile, args.source, {args.z, args.y, args.x, tile.rows, tile.columns}, values);

  auto map = [&](auto function) INLINE {
    stage<Real>(tile.rows, tile.columns,
                [=](int y, int x) INLINE { values.set(y, x, function(values(y, x), y, x)); });
  };
  const FftView view = args.view;
  if (view != FftView::Pixels) {
    const Real scale = args.scale, cut = args.cut, ceiling = args.ceiling;
    const Real pivot =
        args.pivot.data ? *(double*)address(args.pivot, tile.batch, tile.z, 0, 0) : 0;
    map([=](Lanes<Real> pixel, int, int) INLINE {
      Lanes<Real> value = saturated<Real>(pixel - pivot);
      const Lanes<Real> size = magnitude(value);
      if (view == FftView::Valid) value = splat<Real>(1);
      if (view == FftView::Magnitudes) value = size;
      if (view == FftView::Squares) value *= value;
      return (size > cut) & (size <= ceiling) ? value * scale : Lanes<Real>{};
    });
  }
  if (args.taper) {
    const Real* down = (const Real*)args.taper + tile.y;
    const Real* across = (const Real*)args.taper + args.grid.height + tile.x;
    map([=](Lanes<Real> value, int y, int x) INLINE { return value * down[y] * load(across + x); });
  }
  emit(tile, values, args.target);
}

KERNEL(fft_copy, FftCopy, float)
KERNEL(fft_copy, FftCopy, double)
