// Improves the first guess in a hole: by interpolating along chords, or by averaging far
// neighbours. Each pixel has a reach of its own, so these read the image where it lies, and not
// from scratch.
#include "holes.cuh"
#include "stencils.cuh"

struct InpaintGuess {
  Grid grid;
  Source guess, depth;  // in the working type, with no mask and no nodata
  Array map;
  Target target;
  Index reach;
  Slot values, depths;
};

template <>
constexpr int REGISTERS<InpaintGuess> = 80;  // for the searches along the chords

// A ray from a pixel of an image, along its row, its column or a diagonal.
template <class Real>
class Ray {
  const Tile& tile;
  const Source& image;
  Offset y, x;
  int dy, dx;
  const char* start;
  Offset stride, room;  // `room` counts the steps that stay inside the image

 public:
  // `line` is from 0 to 3, and `side` is 1 or -1.
  DEVICE Ray(const Tile& tile, const Source& image, int row, int column, int line, int side)
      : tile(tile),
        image(image),
        y(tile.y + row),
        x(tile.x + column),
        dy(side * (line > 0)),
        dx(side * (line == 0 ? 1 : line - 2)),
        start(address(image.pixels, tile.batch, tile.z, y, x)),
        stride(dy * image.pixels.stride[2] + dx * image.pixels.stride[3]) {
    const Offset down = dy > 0 ? image.height - 1 - y : y,
                 across = dx > 0 ? image.width - 1 - x : x;
    room = !dy ? across : !dx ? down : min_of(down, across);
  }

  DEVICE Real inside(int steps) const { return *(const Real*)(start + steps * stride); }

  // Returns the pixel that lies so many steps away, or NaN beyond a constant border.
  DEVICE Real operator[](int steps) const {
    if (steps <= room) return inside(steps);
    const Offset row = extend(y + steps * dy, image.height, image.border);
    const Offset column = extend(x + steps * dx, image.width, image.border);
    if (row == OUTSIDE || column == OUTSIDE) return MISSING;
    return *(const Real*)address(image.pixels, tile.batch, tile.z, row, column);
  }
};

DEVICE bool is_diagonal(int line) { return line % 2; }

// Returns the steps to the nearest valid pixel on a ray, or 0 if there is none within reach. No
// valid pixel is nearer than a pixel's depth, so the search can skip that far.
template <class Real>
DEVICE int steps_to_rim(const Ray<Real>& depths, Real depth, int reach) {
  int steps = 0;
  while (depth > 0) {
    // Along a gap the depth stays the same, and a CPU need then not wait for it to load.
    const Real before = depth;
    const int skip = int(depth);
    do {
      if ((steps += skip) > reach) return 0;
      depth = depths[steps];
    } while (depth == before);
  }
  return depth == 0 ? steps : 0;
}

// Replaces each guess with improve(y, x, guess, depth), and writes the tile if it has a hole.
template <class Real, class Improve>
DEVICE void improve_guesses(Tile& tile, const InpaintGuess& args, Improve improve) {
  if (!may_have_holes(tile, args.map)) return;
  trim<Real>(tile);
  const Plane<Real> values = tile.plane<Real>(args.values), depths = tile.plane<Real>(args.depths);
  const Window all{0, 0, 0, tile.height, tile.width};
  fetch(tile, args.guess, all, values);
  fetch(tile, args.depth, all, depths);
  stage_pixels(tile.rows, tile.columns, [&](int y, int x) INLINE {
    const Real guess = *values.at(y, x), depth = *depths.at(y, x);
    if (depth > 0 && guess == guess) *values.at(y, x) = improve(y, x, guess, depth);
  });
  emit(tile, values, args.target);
}

template <class Real>
DEVICE void inpaint_chords(Tile& tile, const InpaintGuess& args) {
  improve_guesses<Real>(tile, args, [&](int y, int x, Real guess, Real depth) INLINE {
    Real total = 0;
    UNROLL for (int line = 0; line < 4; ++line) {
      auto ray = [&](const Source& image, int side)
                     INLINE { return Ray<Real>(tile, image, y, x, line, side); };
      const int ahead = steps_to_rim(ray(args.depth, 1), depth, args.reach);
      const int behind = ahead ? steps_to_rim(ray(args.depth, -1), depth, args.reach) : 0;
      if (!behind) continue;
      const Real first = ray(args.guess, -1)[behind], last = ray(args.guess, 1)[ahead];
      const Real value = first + (last - first) * (Real(behind) / Real(ahead + behind));
      const Real weight = (is_diagonal(line) ? Real(0.5) : 1) / (Real(ahead) * Real(behind));
      guess = total ? guess + (value - guess) * (weight / (total + weight)) : value;
      total += weight;
    }
    return guess;
  });
}

template <class Real>
DEVICE void inpaint_average(Tile& tile, const InpaintGuess& args) {
  const Source& image = args.guess;
  const int reach = args.reach;
  improve_guesses<Real>(tile, args, [&](int y, int x, Real guess, Real depth) INLINE {
    const int steps = min_of<int>(depth, reach);
    auto average = [&](auto read) INLINE {
      Real change = 0;
      UNROLL for (int line = 0; line < 4; ++line) {
        auto rise = [&](int side)
                        INLINE { return read(Ray<Real>(tile, image, y, x, line, side)) - guess; };
        change += or_zero(rise(1) + rise(-1)) * Real(is_diagonal(line) ? 1. / 16 : 2. / 16);
      }
      return guess + change;
    };
    const Offset row = tile.y + y, column = tile.x + x;
    if (min_of(min_of(row, image.height - 1 - row), min_of(column, image.width - 1 - column)) >=
        steps)
      return average([=](const Ray<Real>& ray) INLINE { return ray.inside(steps); });
    return average([=](const Ray<Real>& ray) INLINE { return ray[steps]; });
  });
}

KERNEL(inpaint_chords, InpaintGuess, float)
KERNEL(inpaint_chords, InpaintGuess, double)
KERNEL(inpaint_average, InpaintGuess, float)
KERNEL(inpaint_average, InpaintGuess, double)
