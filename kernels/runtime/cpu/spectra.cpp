// Real Fourier transforms of images on a CPU, as one pass along the rows and one down the columns.
// A tile takes a line for each lane into scratch, transforms them there and puts them back.
#include <utility>

#include "butterflies.h"
#include "correlate_block.h"
#include "rows_in_lanes.h"

namespace {

// Complex numbers as their real and imaginary parts in turn, which is how a row holds them.
template <class T>
DEVICE T* parts(Complex<T>* line) {
  return (T*)line;
}

// A real line of even length is transformed as a complex one of half the length. This converts
// between the bins k and half - k of the two spectra, which depend on each other alone.
template <int SIGN, class Real>
DEVICE void cross(ComplexLanes<Real> low, ComplexLanes<Real> high, const char* twiddles, int k,
                  ComplexLanes<Real>& new_low, ComplexLanes<Real>& new_high) {
  const Real scale = SIGN == FORWARD ? 0.5 : 1;
  const ComplexLanes<Real> even = (low + high.conjugate()) * scale;
  const auto odd = (low - high.conjugate()) * (look_up<SIGN, Real>(twiddles, k) * scale);
  new_low = even + odd, new_high = (even - odd).conjugate();
}

template <class Real>
void rows_forward(const RowsInLanes<Real>& rows, ComplexLanes<Real>* line, ComplexLanes<Real>* bins,
                  const FourierRows& args) {
  const int length = args.tables.length, width = args.grid.width, count = width / 2 + 1;
  const int* places = args.tables.places;
  if (width % 2) {
    rows.read(parts(bins), width);
    for (int x = 0; x < width; ++x) line[x] = {parts(bins)[x], Lanes<Real>{}};
    transform<FORWARD, Real>(line, args.tables);
    for (int k = 0; k < count; ++k) bins[k] = line[places[k]];
  } else {
    rows.read(parts(line), width);
    transform<FORWARD, Real>(line, args.tables);
    for (int k = 0; 2 * k <= length; ++k) {
      cross<FORWARD, Real>(line[places[k]], line[places[k ? length - k : 0]], args.twiddles, k,
                           bins[k], bins[length - k]);
    }
  }
  const int room = round_up(count, LANES<Real>);
  std::fill(bins + count, bins + room, ComplexLanes<Real>{});
  rows.write(parts(bins), 2 * room);
}

template <class Real>
void rows_backward(const RowsInLanes<Real>& rows, ComplexLanes<Real>* line,
                   ComplexLanes<Real>* bins, const FourierRows& args) {
  const int length = args.tables.length, width = args.grid.width, count = width / 2 + 1;
  const int* places = args.tables.places;
  rows.read(parts(bins), 2 * count);
  if (width % 2) {
    for (int k = 0; k < width; ++k)
      line[places[k]] = k < count ? bins[k] : bins[width - k].conjugate();
    transform<BACKWARD, Real>(line, args.tables);
    for (int x = 0; x < width; ++x) parts(bins)[x] = line[x].real;
    rows.write(parts(bins), width);
  } else {
    line[0] = {bins[0].real + bins[length].real, bins[0].real - bins[length].real};
    for (int k = 1; 2 * k <= length; ++k) {
      cross<BACKWARD, Real>(bins[k], bins[length - k], args.twiddles, k, line[places[k]],
                            line[places[length - k]]);
    }
    transform<BACKWARD, Real>(line, args.tables);
    rows.write(parts(line), width);
  }
}

// Each half of the scratch has room for the padded line, and for the bins, in whole squares.
template <class Real>
void fourier_rows(Tile& tile, const FourierRows& args) {
  const int pitch = args.rows.stride[2] / sizeof(Real);
  const RowsInLanes<Real> rows({(Real*)address(args.rows, 0, 0, tile.y, 0), pitch}, tile.rows);
  const auto line = (ComplexLanes<Real>*)tile.scratch;
  const auto bins = (ComplexLanes<Real>*)(tile.scratch + args.grid.scratch_bytes / 2);
  (args.is_forward ? rows_forward<Real> : rows_backward<Real>)(rows, line, bins, args);
}

// Splits the real from the imaginary parts of neighbouring bins, or joins them again. Split, the
// even lanes hold the first half of the bins and the odd lanes the second.
template <class Real>
DEVICE ComplexLanes<Real> split(Lanes<Real> first, Lanes<Real> second) {
  exchange<1>(first, second, EachLane<Real>());
  return {first, second};
}

template <class V, size_t... I>
DEVICE V in_split_order(V gains, std::index_sequence<I...>) {
  return shuffled<(I / 2 + I % 2 * sizeof...(I) / 2)...>(gains, gains);
}

// Calls body(y, values) for the tile's part of each row, and asks for the next tile's part.
template <class Real, class Body>
DEVICE void down_columns(const Tile& tile, const Array& array, int height, Body body) {
  constexpr int LINE = 64;
  const Offset pitch = array.stride[2],
               ahead = std::max<Offset>(LANES<Real> * array.stride[3], LINE);
  char* row = address(array, tile.batch, tile.z, 0, tile.x);
  for (int y = 0; y < height; ++y, row += pitch) {
    UNROLL for (int i = 0; i < 2 * VECTOR_BYTES; i += LINE)
      __builtin_prefetch(row + ahead + i, 0, 2);
    body(y, (Real*)row);
  }
}

template <class Real>
void multiply_columns(const Tile& tile, ComplexLanes<Real>* line, const FourierColumns& args) {
  const int* places = args.tables.places;
  const bool is_real = args.has_real_factors, is_whole = tile.columns == LANES<Real>;
  const size_t bytes = tile.columns * args.factors.stride[3];
  Real last[2 * LANES<Real>] = {};  // the factors' rows have no room to spare
  down_columns<Real>(tile, args.factors, args.tables.length, [&](int y, const Real* from) INLINE {
    if (!is_whole) from = (const Real*)std::memcpy(last, from, bytes);
    ComplexLanes<Real>& bins = line[places[y]];
    bins = is_real ? bins * in_split_order(load(from), EachLane<Real>())
                   : bins * split<Real>(load(from), load(from + LANES<Real>));
  });
}

template <class Real>
void fourier_columns(Tile& tile, const FourierColumns& args) {
  const auto line = (ComplexLanes<Real>*)tile.scratch;
  const int height = args.tables.length, *places = args.tables.places;
  const bool goes_forward = args.is_forward, goes_back = !goes_forward || args.factors.data;
  down_columns<Real>(tile, args.rows, height, [=](int y, const Real* from) INLINE {
    line[goes_forward ? y : places[y]] = split<Real>(load(from), load(from + LANES<Real>));
  });
  if (goes_forward) transform<FORWARD, Real>(line, args.tables);
  if (args.factors.data) multiply_columns<Real>(tile, line, args);
  if (goes_back) transform<BACKWARD, Real>(line, args.tables);
  down_columns<Real>(tile, args.rows, height, [=](int y, Real* to) INLINE {
    const ComplexLanes<Real>& bins = line[goes_back ? y : places[y]];
    const auto [first, second] = split<Real>(bins.real, bins.imag);
    store(to, first), store(to + LANES<Real>, second);
  });
}

// Runs a pass over a block in scratch, on this thread.
template <class Real, class Arguments, class Function>
void run_pass(const Tile& tile, Plane<Real> block, Arguments args, bool is_forward, Function pass) {
  args.rows.data = (char*)block.data, args.is_forward = is_forward;
  Tile part = tile;
  for (int index = 0; index < args.grid.tiles_down * args.grid.tiles_across; ++index)
    locate_tile<Real>(args.grid, index, part), pass(part, args);
}

}  // namespace

template <class Real>
void correlate_block(const Tile& tile, Plane<Real> block, const FourierBlock& args) {
  run_pass(tile, block, args.rows, true, fourier_rows<Real>);
  run_pass(tile, block, args.columns, true, fourier_columns<Real>);
  FourierRows wanted = args.rows;  // the rows of the halo need not come back
  wanted.grid.tiles_down = round_up(tile.rows, LANES<Real>) / LANES<Real>;
  run_pass(tile, block, wanted, false, fourier_rows<Real>);
}

template void correlate_block(const Tile&, Plane<float>, const FourierBlock&);
template void correlate_block(const Tile&, Plane<double>, const FourierBlock&);

KERNEL(fourier_rows, FourierRows, float)
KERNEL(fourier_rows, FourierRows, double)
KERNEL(fourier_columns, FourierColumns, float)
KERNEL(fourier_columns, FourierColumns, double)
