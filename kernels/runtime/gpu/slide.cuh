// Correlation along one axis in a specialised instance. The count of taps is known, so the loops
// unroll, each value is loaded once for a run, and the weights are operands in the constant cache.
#pragma once

// Lists of taps are padded with zeros to a radius that is a multiple of this.
constexpr int RADIUS_STEP = 4;

// Returns LENGTH sums in a line: sum i is that of taps[k] * value(i + k). It takes its terms in the
// order of a Run, and like one it may be centred.
template <int LENGTH, class Real, class Value>
DEVICE Pack<Real, LENGTH> sum_run(Taps taps, bool is_centred, Value value) {
  Pack<Real, LENGTH> sums = {};
  Real centres[LENGTH], window[LENGTH];
  UNROLL for (int i = 0; i < LENGTH; ++i) {
    if (is_centred) centres[i] = value(i + taps.count / 2);
    if (i > 0) window[i] = value(i - 1);
  }
  UNROLL for (int k = 0; k < taps.count; ++k) {
    const Real w = weight<Real>(taps.weights, taps.first + k), next = value(k + LENGTH - 1);
    // Padding is left out, or it would spread NaN beyond the true window.
    const bool is_padding =
        taps.count > 2 * RADIUS_STEP && min_of(k, taps.count - 1 - k) < RADIUS_STEP - 1 && w == 0;
    UNROLL for (int i = 0; i < LENGTH; ++i) {
      window[i] = i + 1 < LENGTH ? window[i + 1] : next;
      const Real sum = sums.at[i] + (is_centred ? window[i] - centres[i] : window[i]) * w;
      sums.at[i] = is_padding ? sums.at[i] : sum;
    }
  }
  return sums;
}

template <Axis AXIS, bool CENTRED, class Real>
DEVICE void slide_unrolled(Tile& tile, Plane<Real> from, Plane<Real> to, int height, Taps taps) {
  constexpr int DOWN = AXIS == Axis::Y, ACROSS = !DOWN, LENGTH = DOWN ? RUN_HEIGHT : RUN_VECTORS;
  stage_runs<AXIS, Real>(tile, height, tile.width, [&](int y, int x) INLINE {
    const Plane<Real> window = from.from(y, x), run = to.from(y, x);
    const auto sums = sum_run<LENGTH, Real>(
        taps, CENTRED, [&](int i) INLINE { return window(i * DOWN, i * ACROSS); });
    UNROLL for (int i = 0; i < LENGTH; ++i)
      run.set(i * DOWN, i * ACROSS, sums.at[i]);
  });
}

constexpr int IMAGE_RUN = 16;  // the sums that a thread takes at once from the image

// A first stage that sums down the columns of the image itself. The pixels go from global memory
// straight into registers, so a tile needs no plane for its window, and its halo along y costs
// loads from the cache but no arithmetic.
//
// to(y, x) = the sum of taps[k] * window(y + k, x), with pixels as `fetch` would give them. Returns
// whether any was missing. `table` takes two rows of Offsets, each as long as the window is high.
template <class Real>
DEVICE bool slide_down_image(Tile& tile, const Source& source, Window window, Reading<Real> reading,
                             Taps taps, bool is_centred, Slot table, Plane<Real> to) {
  const int runs = (window.height - taps.count + IMAGE_RUN) / unsigned(IMAGE_RUN);
  const Plane<Offset> rows = tile.plane<Offset>(table);
  share_out(1, runs * IMAGE_RUN + taps.count - 1, [&](int, int y) INLINE {
    const Place row = place_of_row(tile, source, tile.z + window.z, tile.y + window.y + y);
    rows.set(0, y, row.pixels);
    if (source.nodata_mask.data) rows.set(1, y, row.mask);
  });

  bool has_missing = false;
  each_place(runs, window.width, [&](int run, int x) INLINE {
    const int top = run * IMAGE_RUN;
    const Place column = place_of_column(tile, source, tile.x + window.x + x);
    const auto sums = sum_run<IMAGE_RUN, Real>(taps, is_centred, [&](int y) INLINE {
      const Pixel<Real> pixel =
          pixel_at<Real>(tile, source, {rows(0, top + y), rows(1, top + y)}, column);
      has_missing |= pixel.is_missing;
      return reading(pixel.value, pixel.is_missing);
    });
    UNROLL for (int i = 0; i < IMAGE_RUN; ++i)
      to.set(top + i, x, sums.at[i]);
  });
  return __syncthreads_or(has_missing);
}
