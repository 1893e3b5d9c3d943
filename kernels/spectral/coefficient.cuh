// The normalised cross-correlation of a window with a template of mean 0 and norm 1.
#pragma once
#include "../runtime/math.cuh"

constexpr double FLAT = 1e-24;  // a variance below this share of the mean's square is rounding

// Takes the sums over the window's `count` valid pixels f, less their `mean`, of t * f and f * f.
// It works on one double or on Lanes of them.
template <class V, class Root>
DEVICE V coefficient(V centre, V count, V mean, V covariation, V variation, Root square_root) {
  const V one = 1.0 - V{}, ratio = covariation / square_root(variation);
  const auto varies = (variation > FLAT * count * mean * mean) & (variation <= LARGEST<double>);
  return centre != centre ? centre : varies ? greater(lesser(ratio, one), -one) : V{};
}
