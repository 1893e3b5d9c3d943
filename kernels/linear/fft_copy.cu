// Copies a window of an extended image, as a rule into a block that is to be transformed.
#include "fft_bins.cuh"

// What is copied of each pixel. Every view but Pixels gives 0 for a missing one.
enum class FftView { Pixels, Values, Valid, Magnitudes, Squares };

struct FftCopy {
  Grid grid;
  Source source;
  Target target;
  Index z, y, x;  // where in the source the target begins
  bool starts_at_left;
  FftView view;
  double scale;
  bool selects;         // if not, the next four make no difference
  double cut, ceiling;  // a value is kept if its magnitude is above the one, and up to the other
  double pivot;         // subtracted from the pixels
  Array pivots;         // if present, a double for each image, in its place
  const char* taper;    // if present, a factor for each row and then one for each column
  Slot values;
};

template <class Real>
DEVICE void fft_copy(Tile& tile, const FftCopy& args) {
  const Plane<Real> values = canvas<Real>(tile, args.target, args.values);
  const FftView view = args.view;
  const bool is_plain = view == FftView::Values && !args.selects;
  fetch(tile, args.source, own_window(tile, args), values, {is_plain ? Real(0) : Real(MISSING)});

  auto map = [&](auto function) INLINE {
    stage_own<Real>(tile, [=](int y, int x) INLINE { values.set(y, x, function(values(y, x))); });
  };
  const Real scale = args.scale;
  if (is_plain) {
    map([=](Lanes<Real> pixel) INLINE { return pixel * scale; });
  } else if (view != FftView::Pixels) {
    const Real cut = args.cut, ceiling = args.ceiling;
    const Real pivot = args.pivots.data ? *(double*)address(args.pivots, tile.batch, tile.z, 0, 0)
                                        : double(args.pivot);
    map([=](Lanes<Real> pixel) INLINE {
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
    stage<Real>(tile.rows, tile.columns, [=](int y, int x) INLINE {
      values.set(y, x, values(y, x) * down[y] * load(across + x));
    });
  }
  emit(tile, values, args.target);
}

KERNEL(fft_copy, FftCopy, float)
KERNEL(fft_copy, FftCopy, double)
