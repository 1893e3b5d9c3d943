// The normalised cross-correlation of a window with a template of mean 0 and norm 1.
#pragma once
#include "../runtime/math.cuh"

constexpr double FLAT = 1e-24;  // a variance below this share of the mean's square is rounding

// A tile's part of an array that may be absent. Its rows are contiguous, with a vector to spare.
template <class Real>
class WindowSums {
  const char* corner;
  Offset pitch;

 public:
  const bool is_present;

  DEVICE WindowSums(const Tile& tile, const Array& array)
      : corner(address(array, tile.batch, tile.z, tile.y, tile.x)),
        pitch(array.stride[2]),
        is_present(array.data) {}

  DEVICE const Real* at(int y, int x) const { return (const Real*)(corner + y * pitch) + x; }
  DEVICE Lanes<Real> operator()(int y, int x) const { return load(at(y, x)); }
  DEVICE Lanes<Real> or_else(int y, int x, Lanes<Real> usual) const {
    return is_present ? (*this)(y, x) : usual;
  }
};

// Takes the sums over the window's `count` valid pixels f, less their `mean`, of t * f and f * f.
template <class V>
DEVICE V coefficient(V centre, V count, V mean, V covariation, V variation) {
  const V one = 1.0 - V{}, ratio = covariation / root(variation);
  const auto varies = (variation > FLAT * count * mean * mean) & (variation <= LARGEST<double>);
  return centre != centre ? centre : varies ? greater(lesser(ratio, one), -one) : V{};
}
