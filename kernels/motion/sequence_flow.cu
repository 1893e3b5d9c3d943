// Computes the total-least-squares flow from the structure tensor of a sequence, whose frames lie
// along z (Scharr 2000, chapter 8). A tile works through the frames that it needs one by one, so
// nothing but the results ever reaches memory.
#include "../runtime/region.cuh"
#include "eigen3.cuh"

struct TensorFlow {
  Grid grid;
  Source frames;
  Target results[4];  // dy, dx, the confidence and the case
  int radius;         // of the gradient
  double floor, aperture, misfit, min_support;
  Slot work[4];     // with a halo of radius + 2
  Slot sums[7];     // with a halo of 2: the tensor, then the weight of the gradients in it
  Weights weights;  // the smoother's taps from the centre outwards, then the derivative's
};

// The smoother and the derivative of a gradient. Derivatives are sums of differences, so they are
// exactly 0 where nothing changes.
template <class Real>
struct MaskPair {
  const Weights& weights;
  int radius;

  DEVICE Real smoother(int k) const { return weight<Real>(weights, k); }
  DEVICE Real derivative(int k) const { return weight<Real>(weights, radius + 1 + k); }

  DEVICE Lanes<Real> smoothed(const Real* at, int step) const {
    Lanes<Real> sum = smoother(0) * load(at);
    for (int k = 1; k <= radius; ++k)
      sum += smoother(k) * (load(at + k * step) + load(at - k * step));
    return sum;
  }
  DEVICE Lanes<Real> slope(const Real* at, int step) const {
    Lanes<Real> sum = {};
    for (int k = 1; k <= radius; ++k)
      sum += derivative(k) * (load(at + k * step) - load(at - k * step));
    return sum;
  }
};

// Adds the products of one frame's gradient to the sums, or begins the sums with them.
template <class Real>
DEVICE void add_frame(Tile& tile, const TensorFlow& args, int radius, int frame) {
  using Values = Lanes<Real>;
  auto work = [&](int k) INLINE { return tile.plane<Real>(args.work[k]); };
  const MaskPair<Real> masks{args.weights, radius};
  const Real share = Real(frame == 0 ? 6 : frame * frame == 1 ? 4 : 1) / 16;
  const bool is_first = frame == -2;
  const Region region = region_of(tile);
  const int halo = radius + 2;
  const int height = region.rows + 2 * halo, width = region.columns + 2 * halo;
  const Plane<Real> level = work(0), change = work(1), before = work(2), after = work(3);

  ROLLED for (int n = 0; n <= 2 * radius; ++n) {  // the frames at 0, -1, 1, -2, 2 ...
    const int k = (n + 1) / 2;
    const Window window{frame + (n % 2 ? -k : k), -halo, -halo, height, width};
    fetch(tile, args.frames, window, n == 0 ? level : n % 2 ? before : after);
    if (n == 0 || n % 2) continue;
    const Real kept = k == 1 ? masks.smoother(0) : 1, s = masks.smoother(k),
               d = masks.derivative(k);
    stage<Real>(height, width, [=](int y, int x) INLINE {
      level.set(y, x, kept * level(y, x) + s * (after(y, x) + before(y, x)));
      change.set(y, x, (k == 1 ? Values{} : change(y, x)) + d * (after(y, x) - before(y, x)));
    });
  }

  const Plane<Real> for_t = before, for_y = after, for_x = change;
  stage<Real>(region.rows + 4, width, [=](int y, int x) INLINE {
    for_t.set(y, x, masks.smoothed(change.at(y + radius, x), change.stride));
  });
  stage<Real>(region.rows + 4, width, [=](int y, int x) INLINE {
    const Values down = masks.slope(level.at(y + radius, x), level.stride);
    for_x.set(y, x, masks.smoothed(level.at(y + radius, x), level.stride)), for_y.set(y, x, down);
  });

  Plane<Real> sums[7];
  UNROLL for (int k = 0; k < 7; ++k)
    sums[k] = tile.plane<Real>(args.sums[k]);
  stage<Real>(region.rows + 4, region.columns + 4, [&](int y, int x) INLINE {
    const Values gt = masks.smoothed(for_t.at(y, x + radius), 1);
    const Values gy = masks.smoothed(for_y.at(y, x + radius), 1);
    const Values gx = masks.slope(for_x.at(y, x + radius), 1);
    // These two depend on every pixel under the masks, so their sum is NaN if any is missing.
    const Values probe = gx + for_x(y, x + radius), zero = {};
    const Values terms[7] = {gt * gt, gt * gy, gt * gx, gy * gy, gy * gx, gx * gx, splat<Real>(1)};
    UNROLL for (int k = 0; k < 7; ++k)
      sums[k].set(y, x,
                  (is_first ? zero : sums[k](y, x)) + share * (probe == probe ? terms[k] : zero));
  });
}

template <class Real>
DEVICE Lanes<Real> binomial5(const Real* first, int step) {
  return Real(1 / 16.) * (load(first) + load(first + 4 * step)) +
         Real(4 / 16.) * (load(first + step) + load(first + 3 * step)) +
         Real(6 / 16.) * load(first + 2 * step);
}

// Replaces the first four sums with the results.
template <class Real>
DEVICE void solve_tensors(const Tile& tile, const TensorFlow& args, Plane<Real> pixels) {
  using Values = Lanes<Real>;
  const Real floor = args.floor, aperture = args.aperture, misfit = args.misfit;
  const Real min_support = args.min_support;
  const Region region = region_of(tile);
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    auto sum = [&](int k) INLINE { return tile.plane<Real>(args.sums[k])(y, x); };
    const Symmetric3<Values> tensor{sum(0), sum(1), sum(2), sum(3), sum(4), sum(5)};
    const Values zero = {}, unknown = splat<Real>(MISSING), spatial = tensor.yy + tensor.xx;
    const Eigen3<Values> eigen = eigen3<Real>(tensor * (1 / (tensor.tt + spatial)));
    const Values first = eigen.largest, second = greater(eigen.middle, zero);
    const Values third = greater(eigen.smallest, zero);

    const auto is_normal = second <= aperture * first;
    const Vector3<Values> e = either(is_normal, eigen.of_largest, eigen.of_smallest);
    const Values scale = is_normal ? -e.t / (e.y * e.y + e.x * e.x) : 1 / e.t;
    const Values dy = e.y * scale, dx = e.x * scale;
    const Values high = is_normal ? first : second, low = is_normal ? second : third;
    const Values clarity = (high - low) / (high + low);

    const auto is_known = (sum(6) >= min_support) & (spatial > floor * sum(6)) &
                          (is_normal | (third <= misfit * second)) & (dy * 0 == dx * 0);
    const Values results[4] = {is_known ? dy : unknown, is_known ? dx : unknown,
                               is_known ? clarity * clarity : zero,
                               is_known ? (is_normal ? zero + 1 : zero + 2) : zero};
    const Values pixel = pixels(y, x);
    UNROLL for (int k = 0; k < 4; ++k)
      tile.plane<Real>(args.sums[k]).set(y, x, pixel == pixel ? results[k] : unknown);
  });
}

template <class Real>
DEVICE void tensor_flow(Tile& tile, const TensorFlow& args) {
  ROLLED for (int frame = -2; frame <= 2; ++frame) {
    if (args.radius == 2)  // the usual masks, with their loops unrolled
      add_frame<Real>(tile, args, 2, frame);
    else
      add_frame<Real>(tile, args, args.radius, frame);
  }
  const Plane<Real> spare = tile.plane<Real>(args.work[0]);
  const Region region = region_of(tile);
  for_each_known<7>(7, [&](int k) INLINE {
    const Plane<Real> sum = tile.plane<Real>(args.sums[k]);
    stage<Real>(region.rows, region.columns + 4,
                [=](int y, int x) INLINE { spare.set(y, x, binomial5(sum.at(y, x), sum.stride)); });
    stage<Real>(region.rows, region.columns,
                [=](int y, int x) INLINE { sum.set(y, x, binomial5(spare.at(y, x), 1)); });
  });
  fetch(tile, args.frames, {0, 0, 0, region.rows, region.columns}, spare);
  solve_tensors(tile, args, spare);
  for_each_known<4>(
      4, [&](int k) INLINE { emit(tile, tile.plane<Real>(args.sums[k]), args.results[k]); });
}

KERNEL(tensor_flow, TensorFlow, float)
KERNEL(tensor_flow, TensorFlow, double)
