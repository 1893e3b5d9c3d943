// Computes the total-least-squares flow from the structure tensor of a sequence, whose frames lie
// along z (Scharr 2000, chapter 8). A tile works through the frames that it needs one by one, so
// nothing but the results ever reaches memory.
#include "../runtime/region.cuh"
#include "eigen3.cuh"

struct TensorFlow {
  Grid grid;
  Source frames;
  Target results[4];  // dy, dx, the confidence and the case
  Index first_frame;  // the frame of the first results
  int radius;         // of the gradient
  double floor, aperture, misfit, min_support, rounding, max_speed;
  Slot work[4];     // with a halo of radius + 2
  Slot sums[10];    // with a halo of 2: the tensor, the gradients' weight, and their sum
  Weights weights;  // the smoother's taps from the centre outwards, then the derivative's
};

constexpr int SUMS = 10;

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
    const Window window{int(args.first_frame) + frame + (n % 2 ? -k : k), -halo, -halo, height,
                        width};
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

  Plane<Real> sums[SUMS];
  UNROLL for (int k = 0; k < SUMS; ++k)
    sums[k] = tile.plane<Real>(args.sums[k]);
  stage<Real>(region.rows + 4, region.columns + 4, [&](int y, int x) INLINE {
    const Values gt = masks.smoothed(for_t.at(y, x + radius), 1);
    const Values gy = masks.smoothed(for_y.at(y, x + radius), 1);
    const Values gx = masks.slope(for_x.at(y, x + radius), 1);
    // These two depend on every pixel under the masks, so their sum is NaN if any is missing.
    const Values probe = gx + for_x(y, x + radius), zero = {};
    const Values terms[SUMS] = {gt * gt, gt * gy,        gt * gx, gy * gy, gy * gx,
                                gx * gx, splat<Real>(1), gt,      gy,      gx};
    UNROLL for (int k = 0; k < SUMS; ++k)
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

// Returns the squared distance from (dy, dx) to the flow that fits best if the brightness may
// change evenly over the window. The tensor and the outer product of `mean` are on one scale.
template <class Values>
DEVICE Values disagreement(const Symmetric3<Values>& tensor, const Vector3<Values>& mean,
                           Values rounding, Values dy, Values dx) {
  const Values change = mean.t + mean.y * dy + mean.x * dx;
  const Values ry = tensor.ty + tensor.yy * dy + tensor.yx * dx - mean.y * change;
  const Values rx = tensor.tx + tensor.yx * dy + tensor.xx * dx - mean.x * change;
  const Values yy = tensor.yy - mean.y * mean.y + rounding, yx = tensor.yx - mean.y * mean.x;
  const Values xx = tensor.xx - mean.x * mean.x + rounding, scale = 1 / (yy * xx - yx * yx);
  const Values down = (xx * ry - yx * rx) * scale, across = (yy * rx - yx * ry) * scale;
  return down * down + across * across;
}

// Replaces the first four sums with the results.
template <class Real>
DEVICE void solve_tensors(const Tile& tile, const TensorFlow& args, Plane<Real> pixels) {
  using Values = Lanes<Real>;
  const Real floor = args.floor, aperture = args.aperture, misfit = args.misfit;
  const Real min_support = args.min_support, rounding = args.rounding, max_speed = args.max_speed;
  const Region region = region_of(tile);
  stage<Real>(region.rows, region.columns, [&](int y, int x) INLINE {
    auto sum = [&](int k) INLINE { return tile.plane<Real>(args.sums[k])(y, x); };
    const Values zero = {}, unknown = splat<Real>(MISSING), spatial = sum(3) + sum(5);
    const Values unit = 1 / (sum(0) + spatial);
    const auto tensor = Symmetric3<Values>{sum(0), sum(1), sum(2), sum(3), sum(4), sum(5)} * unit;
    const Eigen3<Values> eigen = eigen3<Real>(tensor);
    const Values first = eigen.largest, second = greater(eigen.middle, zero);
    const Values third = greater(eigen.smallest, zero);

    const auto is_normal = second <= aperture * first;
    const Vector3<Values> e = either(is_normal, eigen.of_largest, eigen.of_smallest);
    const Values scale = is_normal ? -e.t / (e.y * e.y + e.x * e.x) : 1 / e.t;
    const Values dy = e.y * scale, dx = e.x * scale;
    const Values high = is_normal ? first : second, low = is_normal ? second : third;
    const Values clarity = (high - low) / (high + low);

    const Values noise = rounding * (tensor.yy + tensor.xx), scaling = root(unit / sum(6));
    const Vector3<Values> mean{sum(7) * scaling, sum(8) * scaling, sum(9) * scaling};
    const Values agreement = 1 / (1 + 2 * disagreement(tensor, mean, noise, dy, dx));
    const Values rival = is_normal ? greater(third - noise, zero) / (second + noise) : zero;
    const Values in_range = lesser(2 - root(dy * dy + dx * dx) * (2 / max_speed), zero + 1);
    const Values confidence = clarity * clarity * agreement * (1 - rival) * in_range;

    const auto is_known = (sum(6) >= min_support) & (spatial > floor * sum(6)) &
                          (is_normal | (third <= misfit * second)) & (dy * 0 == dx * 0);
    const Values results[4] = {is_known ? dy : unknown, is_known ? dx : unknown,
                               is_known & (confidence > 0) ? confidence : zero,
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
  for_each_known<SUMS>(SUMS, [&](int k) INLINE {
    const Plane<Real> sum = tile.plane<Real>(args.sums[k]);
    stage<Real>(region.rows, region.columns + 4,
                [=](int y, int x) INLINE { spare.set(y, x, binomial5(sum.at(y, x), sum.stride)); });
    stage<Real>(region.rows, region.columns,
                [=](int y, int x) INLINE { sum.set(y, x, binomial5(spare.at(y, x), 1)); });
  });
  fetch(tile, args.frames, {int(args.first_frame), 0, 0, region.rows, region.columns}, spare);
  solve_tensors(tile, args, spare);
  for_each_known<4>(
      4, [&](int k) INLINE { emit(tile, tile.plane<Real>(args.sums[k]), args.results[k]); });
}

KERNEL(tensor_flow, TensorFlow, float)
KERNEL(tensor_flow, TensorFlow, double)
