// canvas and emit on a CPU.
#include <climits>
#include <cstdlib>

#include "../math.cuh"

namespace {

size_t size_of(Type type) {
  return with_type(type, [](auto zero) { return sizeof zero; });
}

template <class Real>
Real* corner_of(const Tile& tile, const Target& target) {
  return (Real*)address(target.pixels, tile.batch, tile.z, tile.y, tile.x);
}

template <class Real>
Plane<Real> place_in(const Tile& tile, const Handover& handover) {
  const Offset top = tile.rows_within(handover.reach_y, 0).start;
  const Offset left = tile.columns_within(handover.reach_x, 0).start;
  return tile.plane<Real>(handover.slot).from(tile.y - top, tile.x - left);
}

template <class Real>
void hand_over(const Tile& tile, Plane<Real> result, const Handover& handover) {
  const Plane<Real> place = place_in<Real>(tile, handover);
  for (int y = 0; y < tile.rows && result.data != place.data; ++y)
    std::memcpy(place.at(y, 0), result.at(y, 0), tile.columns * sizeof(Real));
}

template <class T, class Real, class Encode>
void write_rows(const Tile& tile, Plane<Real> result, const Target& target, const Encode encode) {
  const Offset step = target.pixels.stride[3];
  const int count = tile.columns;
  for (int y = 0; y < tile.rows; ++y) {
    const Real* __restrict from = result.at(y, 0);
    char* to = address(target.pixels, tile.batch, tile.z, tile.y + y, tile.x);
    if (step == sizeof(T)) {
      T* __restrict packed = (T*)to;
      for (int x = 0; x < count; ++x) packed[x] = encode(from[x]);
    } else {
      for (int x = 0; x < count; ++x) *(T*)(to + x * step) = encode(from[x]);
    }
  }
}

// The usual results need not step around a nodata value in the middle of their range.
template <class T>
void write_short_integers(const Tile& tile, Plane<float> result, const Target& target) {
  const float lowest = target.lowest, highest = target.highest, fill = target.fill.whole;
  auto clamped = [=](float value) { return lesser(greater(value, lowest), highest); };
  auto rounded = [](float value) { return T(bits_of(value + ROUNDER)); };
  if (fill == lowest)  // which is what NaN is clamped to
    write_rows<T>(tile, result, target, [=](float v) { return rounded(clamped(v)); });
  else
    write_rows<T>(tile, result, target,
                  [=](float v) { return rounded(v == v ? clamped(v) : fill); });
}

template <class Real>
void mark_missing(const Tile& tile, Plane<Real> result, const Array& mask) {
  const int count = tile.columns;
  for (int y = 0; y < tile.rows; ++y) {
    const Real* from = result.at(y, 0);
    int has_missing = 0;
    for (int x = 0; x < count; ++x) has_missing |= from[x] != from[x];
    char* to = address(mask, tile.batch, tile.z, tile.y + y, tile.x);
    // Atomic, because with strides of zero the mask is one flag that all threads share.
    for (int x = 0; has_missing && x < count; ++x)
      if (from[x] != from[x]) __atomic_store_n(to + x * mask.stride[3], 1, __ATOMIC_RELAXED);
  }
}

}  // namespace

// Returns the image itself where that is possible, since its stores then overlap the arithmetic.
template <class Real>
Plane<Real> canvas(Tile& tile, const Target& target, Slot slot) {
  if (target.handover.storage == Storage::Scratch) return place_in<Real>(tile, target.handover);
  if (target.handover.storage == Storage::Nowhere) return tile.plane<Real>(slot);
  const Offset* stride = target.pixels.stride;
  if (stride[3] > 0 && stride[3] <= Offset(sizeof(double)))
    tile.output = {(char*)corner_of<Real>(tile, target), stride[2], tile.rows,
                   int(tile.columns * stride[3]), 0};
  const bool is_whole = tile.rows == tile.height && tile.columns == tile.width;
  const bool is_verbatim = IS_REAL<Real> ? target.verbatim : size_of(target.type) == sizeof(Real);
  if (is_verbatim && is_whole && stride[3] == sizeof(Real) &&
      std::llabs(stride[2]) < INT_MAX / tile.height)
    return {corner_of<Real>(tile, target), int(stride[2] / Offset(sizeof(Real)))};
  return tile.plane<Real>(slot);
}

template <class Real>
void emit(const Tile& tile, Plane<Real> result, const Target& target) {
  if (target.handover.storage == Storage::Scratch) return hand_over(tile, result, target.handover);
  if (target.handover.storage == Storage::Nowhere || result.data == corner_of<Real>(tile, target))
    return;
  if constexpr (IS_REAL<Real>) {
    if (target.verbatim) return write_rows<Real>(tile, result, target, [](Real v) { return v; });
    with_type(target.type, [&](auto zero) {
      using T = decltype(zero);
      if constexpr (sizeof(T) <= 2 && sizeof(Real) == 4)
        if (target.below >= target.above) return write_short_integers<T>(tile, result, target);
      write_rows<T>(tile, result, target, Encoder<T, Real>(target));
    });
    if (target.nodata_mask.data) mark_missing(tile, result, target.nodata_mask);
  } else {
    with_type_for<Real>(target.type, [&](auto zero) {
      write_rows<decltype(zero)>(tile, result, target, [](Real v) { return v; });
    });
  }
}

template Plane<float> canvas(Tile&, const Target&, Slot);
template Plane<double> canvas(Tile&, const Target&, Slot);
template Plane<Byte> canvas(Tile&, const Target&, Slot);
template Plane<Word> canvas(Tile&, const Target&, Slot);
template Plane<short> canvas(Tile&, const Target&, Slot);
template void emit(const Tile&, Plane<float>, const Target&);
template void emit(const Tile&, Plane<double>, const Target&);
template void emit(const Tile&, Plane<Byte>, const Target&);
template void emit(const Tile&, Plane<Word>, const Target&);
template void emit(const Tile&, Plane<short>, const Target&);
