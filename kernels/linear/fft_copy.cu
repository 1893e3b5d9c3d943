// Copies a window of an extended image: into a block that is to be transformed, or out of one.
#include "../runtime/math.cuh"

// What is copied of each pixel. Every view but Pixels gives 0 for a missing one.
enum class FftView { Pixels, Values, Valid, Magnitudes, Squares };

struct FftCopy {
  Grid grid;
  Source source;
  Target target;  // absent if the launch only looks for missing pixels
  int z, y, x;    // where in the source the target begins
  FftView view;
  double scale;
  Array pivot;         // if present, a double for each image, subtracted from its pixels
  const char* taper;   // if present, a factor for each row and then one for each column
  int* missing_found;  // if present, a flag that a missing pixel raises
  Slot values;
};

template <class Real>
DEVICE void fft_copy(Tile& tile, const FftCopy& args) {
  const bool writes = args.target.pixels.data;
  const Plane<Real> values =
      writes ? canvas<Real>(tile, args.target, args.values) : tile.plane<Real>(args.values);
  const Window window{args.z, args.y, args.x, tile.rows, tile.columns};
  if (fetch(tile, args.source, window, values) && args.missing_found)
    raise_flag(args.missing_found);
  if (!writes) return;

  auto map = [&](auto function) INLINE {
    stage<Real>(tile.rows, tile.columns,
                [=](int y, int x) INLINE { values.set(y, x, function(values(y, x), y, x)); });
  };
  const FftView view = args.view;
  if (view != FftView::Pixels) {
    const Real scale = args.scale;
    const Real pivot =
        args.pivot.data ? *(double*)address(args.pivot, tile.batch, tile.z, 0, 0) : 0;
    map([=](Lanes<Real> pixel, int, int) INLINE {
      Lanes<Real> value = pixel - pivot;
      if (view == FftView::Valid) value = splat<Real>(1);
      if (view == FftView::Magnitudes) value = magnitude(value);
      if (view == FftView::Squares) value *= value;
      return pixel == pixel ? value * scale : Lanes<Real>{};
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
