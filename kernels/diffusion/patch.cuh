// Interpolates between the pixels of an image that has holes, reading it where it lies.
#pragma once
#include "../runtime/gather.cuh"
#include "stencils.cuh"

// A position this close to a pixel counts as on it, so that rounding cannot decide which it needs.
constexpr int SNAPS_PER_PIXEL = 1024;

// The position of each lane in slice z: a pixel, and the fractions of the way to the next ones.
template <class Real>
struct Positions {
  int batch;
  Offset z, top[LANES<Real>], left[LANES<Real>];
  Lanes<Real> down, across;

  // The lanes begin at (y, x) of the tile, and are displaced by (dy, dx).
  DEVICE Positions(const Tile& tile, Offset z, int y, int x, Lanes<Real> dy, Lanes<Real> dx)
      : batch(tile.batch), z(z) {
    down = split(dy, top, tile.y + y, 0), across = split(dx, left, tile.x + x, 1);
  }

  DEVICE static Lanes<Real> split(Lanes<Real> shift, Offset* pixels, Offset first, int step) {
    constexpr Real SNAP = Real(1) / SNAPS_PER_PIXEL;
    Real wholes[LANES<Real>];
    store(wholes, shift + SNAP);
    for (int lane = 0; lane < LANES<Real>; ++lane) wholes[lane] = floor(wholes[lane]);
    for (int lane = 0; lane < LANES<Real>; ++lane)
      pixels[lane] = first + (step * lane + int(wholes[lane]));
    const Lanes<Real> fraction = shift - load(wholes);
    return fraction < SNAP ? Lanes<Real>{} : fraction;
  }
};

// The SIZE x SIZE pixels around a place, in an image of the working type with no mask or nodata.
template <int SIZE, class Real>
class Patch {
  using V = Lanes<Real>;
  static constexpr int FIRST = 1 - SIZE / 2, LAST = SIZE / 2;

  const Source& image;
  const Positions<Real>& place;
  const char* pixels[LANES<Real>];
  bool is_inside, is_abreast;  // where motion is smooth, the lanes' pixels mostly lie side by side
  V corner, rise_y, rise_x, twist;

  OUTLINED V read_extended(int i, int j) const {
    Real values[LANES<Real>];
    ROLLED for (int lane = 0; lane < LANES<Real>; ++lane) {
      const Offset y = extend(place.top[lane] + i, image.height, image.border);
      const Offset x = extend(place.left[lane] + j, image.width, image.border);
      const char* pixel = address(image.pixels, place.batch, place.z, y, x);
      values[lane] = y == OUTSIDE || x == OUTSIDE ? Real(MISSING) : *(const Real*)pixel;
    }
    return load(values);
  }

  DEVICE V read(int i, int j) const {
    if (!is_inside) return read_extended(i, j);
    const Offset away = i * image.pixels.stride[2] + j * image.pixels.stride[3];
    if (is_abreast) return load((const Real*)(pixels[0] + away));
    return gather<Real>([&](int lane) INLINE { return *(const Real*)(pixels[lane] + away); });
  }

  // The bilinear surface through the four nearest pixels.
  template <class At>
  DEVICE V surface(At y, At x) const {
    return (corner + rise_y * y) + (rise_x + twist * y) * x;
  }

  // The weight of pixel k in Lagrange's interpolation.
  DEVICE static V share(int k, V fraction) {
    V product = splat<Real>(1);
    int divisor = 1;
    UNROLL for (int m = FIRST; m <= LAST; ++m) {
      if (m != k) product *= fraction - Real(m), divisor *= k - m;
    }
    return product * (1 / Real(divisor));
  }

 public:
  DEVICE Patch(const Source& image, const Positions<Real>& place) : image(image), place(place) {
    Offset margins = 0, missteps = 0;
    UNROLL for (int lane = 0; lane < LANES<Real>; ++lane) {
      const Offset y = place.top[lane], x = place.left[lane];
      margins |= (y + FIRST) | (image.height - 1 - LAST - y);
      margins |= (x + FIRST) | (image.width - 1 - LAST - x);
      pixels[lane] = address(image.pixels, place.batch, place.z, y, x);
      missteps |= pixels[lane] - pixels[0] - lane * Offset(sizeof(Real));
    }
    is_inside = margins >= 0, is_abreast = !missteps;

    // A neighbour without weight may be missing.
    corner = read(0, 0);
    const V right = place.across > 0 ? read(0, 1) : corner;
    const V below = place.down > 0 ? read(1, 0) : corner;
    rise_y = below - corner, rise_x = right - corner;
    twist = place.down * place.across > 0 ? (read(1, 1) - below) - rise_x : V{};
  }

  // Neither of these is finite if one of the four nearest pixels is missing.
  DEVICE V bilinear() const { return surface(place.down, place.across); }

  // Any other missing pixel counts as the bilinear surface, so that a plane comes out right.
  DEVICE V polynomial() const {
    V shares[SIZE], sum = {};
    UNROLL for (int j = FIRST; j <= LAST; ++j)
      shares[j - FIRST] = share(j, place.across);
    ROLLED for (int i = FIRST; i <= LAST; ++i) {
      V row = {};
      UNROLL for (int j = FIRST; j <= LAST; ++j)
        row += shares[j - FIRST] * or_zero(read(i, j) - surface(Real(i), Real(j)));
      sum += share(i, place.down) * row;
    }
    return bilinear() + sum;
  }
};
