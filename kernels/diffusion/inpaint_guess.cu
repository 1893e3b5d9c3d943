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

// One of the four lines through a pixel: its row, its column and its diagonals.
template <class Real>
struct Line {
  const Tile& tile;
  int y, x, dy, dx;

  DEVICE Line(const Tile& tile, int y, int x, int index)
      : tile(tile), y(y), x(x), dy(index > 0), dx(index == 0 ? 1 : index - 2) {}

  // Returns the pixel that lies so many steps along the line, or NaN beyond a constant border.
  DEVICE Real read(const Source& image, int steps) const {
    const Offset row = extend(tile.y + y + steps * dy, image.height, image.border);
    const Offset column = extend(tile.x + x + steps * dx, image.width, image.border);
    if (row == OUTSIDE || column == OUTSIDE) return MISSING;
    return *(const Real*)address(image.pixels, tile.batch, tile.z, row, column);
  }

  // Returns the steps to the nearest valid pixel on one side, or 0 if there is none within reach.
  // No valid pixel is nearer than a pixel's depth, so the search can skip that far.
  DEVICE int steps_to_rim(const InpaintGuess& args, int side, Real depth) const {
    int steps = 0;
    while (depth > 0) {
      // Along a gap the depth stays the same, and a CPU need then not wait for it to load.
      const Real before = depth;
      const int skip = int(depth);
      do {
        if ((steps += skip) > args.reach) return 0;
        depth = read(args.depth, side * steps);
      } while (depth == before);
    }
    return depth == 0 ? steps : 0;
  }
};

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
    ROLLED for (int index = 0; index < 4; ++index) {
      const Line<Real> line(tile, y, x, index);
      const int ahead = line.steps_to_rim(args, 1, depth);
      const int behind = ahead ? line.steps_to_rim(args, -1, depth) : 0;
      if (!behind) continue;
      const Real first = line.read(args.guess, -behind), last = line.read(args.guess, ahead);
      const Real value = first + (last - first) * (Real(behind) / Real(ahead + behind));
      const Real weight = (line.dy && line.dx ? Real(0.5) : 1) / (Real(ahead) * Real(behind));
      guess = total ? guess + (value - guess) * (weight / (total + weight)) : value;
      total += weight;
    }
    return guess;
  });
}

template <class Real>
DEVICE void inpaint_average(Tile& tile, const InpaintGuess& args) {
  improve_guesses<Real>(tile, args, [&](int y, int x, Real guess, Real depth) INLINE {
    const int steps = min_of<int>(depth, args.reach);
    Real change = 0;
    UNROLL for (int index = 0; index < 4; ++index) {
      const Line<Real> line(tile, y, x, index);
      const Real bend =
          (line.read(args.guess, steps) - guess) + (line.read(args.guess, -steps) - guess);
      change += or_zero(bend) * Real(line.dy && line.dx ? 1. / 16 : 2. / 16);
    }
    return guess + change;
  });
}

KERNEL(inpaint_chords, InpaintGuess, float)
KERNEL(inpaint_chords, InpaintGuess, double)
KERNEL(inpaint_average, InpaintGuess, float)
KERNEL(inpaint_average, InpaintGuess, double)
