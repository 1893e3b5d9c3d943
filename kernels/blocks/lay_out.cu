// Copies a result into TIFF blocks, and applies their predictor. It works on bits, not on values.
#include "../runtime/tile.cuh"

enum class Predictor { None, Horizontal, FloatingPoint };

// The grid covers one block, and its depth counts the blocks.
struct LayOut {
  Grid grid;
  const char* pixels;
  Offset band_stride, row_stride;  // in bytes; a row is contiguous
  Offset height, width;            // of the pixels
  char* blocks;
  Index down, across;
  int samples, value_bytes;
  bool is_real;
  Predictor predictor;
  unsigned long long fill;
};

struct ComplexBits {
  unsigned long long real, imaginary;

  DEVICE explicit ComplexBits(unsigned long long real = 0) : real(real), imaginary(0) {}
};

// Gives every NaN the same bits.
template <class Bits>
DEVICE Bits canonical(Bits value, bool is_real) {
  if constexpr (sizeof(Bits) == 4 || sizeof(Bits) == 8) {
    constexpr Bits INFINITE = Bits(sizeof(Bits) == 4 ? 0x7f800000ull : 0x7ff0ull << 48);
    constexpr Bits QUIET_NAN = INFINITE | INFINITE >> 1;
    return is_real & (Bits(value << 1) > Bits(INFINITE << 1)) ? QUIET_NAN : value;
  } else {
    return value;
  }
}

// Stores a value at its place in a row of so many values, given the one that predicts it.
template <Predictor PREDICTOR, class Bits>
DEVICE void put(Bits* row, Offset place, Offset count, Bits value, Bits left) {
  if constexpr (PREDICTOR == Predictor::None) {
    row[place] = value;
  } else if constexpr (PREDICTOR == Predictor::Horizontal) {
    row[place] = value - left;
  } else {
    UNROLL for (int byte = 0; byte < int(sizeof(Bits)); ++byte) {
      const int shift = 8 * (int(sizeof(Bits)) - 1 - byte);
      ((unsigned char*)row)[byte * count + place] = (value >> shift) - (left >> shift);
    }
  }
}

template <Predictor PREDICTOR, class Bits>
DEVICE void lay_out_bits(Tile& tile, const LayOut& args) {
  const int height = args.grid.height, width = args.grid.width, samples = args.samples;
  const unsigned down = args.down, across = args.across, block = tile.z;
  const Offset top = Offset(block / across % down) * height + tile.y;
  const Offset left = Offset(block % across) * width;
  const Offset row_stride = args.row_stride, count = Offset(width) * samples;
  const int rows = min_of<Offset>(args.height - top, height);  // that are no padding
  const int columns = min_of<Offset>(args.width - left, width), first = tile.x;
  const bool is_real = args.is_real;

  ROLLED for (int sample = 0; sample < samples; ++sample) {
    const Offset band = Offset(block / across / down) * samples + sample;
    const char* pixels = args.pixels;
    const Offset corner = band * args.band_stride + top * row_stride + left * Offset(sizeof(Bits));
    Bits* to = (Bits*)args.blocks + (Offset(block) * height + tile.y) * count;
    const auto inner = [=](int y, Offset x) INLINE {
      return canonical(((const Bits*)(pixels + corner + y * row_stride))[x], is_real);
    };

    // Most of a tile needs no check. A CPU takes it in vectors if it knows that there is one band.
    const auto put_inner = [&](Offset step) INLINE {
      stage_pixels(tile.rows, tile.columns - 1, [=](int y, int before) INLINE {
        const Offset x = Offset(first) + before + 1;
        put<PREDICTOR>(to + y * count, x * step + sample, count, inner(y, x), inner(y, x - 1));
      });
    };
    const bool is_padded = rows < tile.rows || columns < first + tile.columns;
    if (!is_padded) samples == 1 ? put_inner(1) : put_inner(samples);

    const Bits fill = canonical(Bits((unsigned long long)args.fill), is_real);
    const auto padded = [=](int y, int x)
                            INLINE { return y < rows && x < columns ? inner(y, x) : fill; };
    stage_pixels(tile.rows, is_padded ? tile.columns : 1, [=](int y, int after) INLINE {
      const int x = first + after;
      Bits predicted = x ? padded(y, x - 1) : Bits();
      // Each byte of a row's first float follows the byte above it in the row's last.
      if constexpr (PREDICTOR == Predictor::FloatingPoint)
        if (!x) predicted = padded(y, width - 1) >> 8;
      put<PREDICTOR>(to + y * count, Offset(x) * samples + sample, count, padded(y, x), predicted);
    });
  }
}

template <class Bits>
DEVICE void lay_out_sized(Tile& tile, const LayOut& args) {
  if constexpr (sizeof(Bits) >= 4)
    if (args.predictor == Predictor::FloatingPoint)
      return lay_out_bits<Predictor::FloatingPoint, Bits>(tile, args);
  if (args.predictor == Predictor::Horizontal)
    return lay_out_bits<Predictor::Horizontal, Bits>(tile, args);
  lay_out_bits<Predictor::None, Bits>(tile, args);
}

template <class Real>
DEVICE void lay_out(Tile& tile, const LayOut& args) {
  switch (args.value_bytes) {
    case 1: return lay_out_sized<unsigned char>(tile, args);
    case 2: return lay_out_sized<unsigned short>(tile, args);
    case 4: return lay_out_sized<unsigned>(tile, args);
    case 8: return lay_out_sized<unsigned long long>(tile, args);
    default: return lay_out_bits<Predictor::None, ComplexBits>(tile, args);
  }
}

KERNEL(lay_out, LayOut, float)
