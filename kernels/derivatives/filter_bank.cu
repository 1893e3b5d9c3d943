// Applies several separable masks to one fetch of the image, and combines their responses.
#include "combine.cuh"
#include "short_bank.cuh"

constexpr int MAX_MASKS = 9;

struct FilterBank {
  Grid grid;
  Source source;
  Combination combination;
  BankMask masks[9];
  int reach[3];  // of the longest mask along z, y and x, with any padding
  ShortBank short_bank;
  PlaneFit fit;
  BankScratch scratch;
  Slot pixels;
  int pixels_pitch;  // in values, from one z to the next
  Weights weights;
};

// Returns the pixels in scratch, from the one of the tile's first result on.
template <class Real>
DEVICE Slab<Real> centres_of(const Tile& tile, const FilterBank& args) {
  const Slab<Real> pixels{tile.plane<Real>(args.pixels), args.pixels_pitch};
  return pixels.from(args.reach[0], args.reach[1], args.reach[2]);
}

template <class Real>
DEVICE void refit_response(const Tile& tile, const FilterBank& args, int i, Plane<Real> result) {
  const Refit<3, Real> in_volume{tile, args.fit, args.weights, args.masks[i]};
  const Refit<2, Real> in_image{tile, args.fit, args.weights, args.masks[i]};
  if (i == 0) in_volume.locate(args.source);
  if (args.pixels_pitch)
    refit(in_volume, centres_of<Real>(tile, args), result);
  else
    refit(in_image, centres_of<Real>(tile, args), args.scratch, result);
}

// Writes the sum of a Laplacian's two responses, which then never leave the registers.
template <class Real>
DEVICE void apply_short_laplacian(Tile& tile, const FilterBank& args, Plane<Real> result) {
  const Plane<Real> pixels = centres_of<Real>(tile, args)[0];
  auto add = [=](int y, int x, const Lanes<Real>* terms)
                 INLINE { result.set(y, x, terms[0] + terms[1]); };
  if (args.short_bank == ShortBank::Laplace3)
    stage_short_bank<2, 2, 1>(tile, pixels, args.weights, args.masks, add);
  else
    stage_short_bank<2, 2, 2>(tile, pixels, args.weights, args.masks, add);
}

template <class Real>
DEVICE void filter_bank(Tile& tile, const FilterBank& args) {
  const Combiner<Real> combiner{tile, args.combination};
  const Slab<Real> pixels{tile.plane<Real>(args.pixels), args.pixels_pitch};
  const int depth = args.reach[0], above = args.reach[1], left = args.reach[2];
  bool has_missing = false;
  ROLLED for (int z = -depth; z <= depth; ++z) {
    const Window window{z, -above, -left, tile.height + 2 * above, tile.width + 2 * left};
    has_missing |= fetch(tile, args.source, window, pixels[depth + z]);
  }

  const bool is_laplacian =
      args.short_bank == ShortBank::Laplace3 || args.short_bank == ShortBank::Laplace5;
  if (is_laplacian && !has_missing) {
    apply_short_laplacian(tile, args, combiner.result(0));
    return combiner.emit_results();
  }

  const Slab<Real> centres = centres_of<Real>(tile, args);
  auto response = [&](int i) INLINE { return combiner.response(i); };
  if (args.combination.rule != CombineRule::Each)
    combiner.result(0);  // a CPU begins to prefetch it
  if (args.short_bank == ShortBank::Gradient3)
    apply_short_bank<1, 1>(tile, centres[0], response, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Gradient5)
    apply_short_bank<1, 2>(tile, centres[0], response, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Hessian3)
    apply_short_bank<2, 1>(tile, centres[0], response, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Hessian5)
    apply_short_bank<2, 2>(tile, centres[0], response, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Laplace3)
    apply_short_bank<2, 1, 2>(tile, centres[0], response, args.weights, args.masks);
  else if (args.short_bank == ShortBank::Laplace5)
    apply_short_bank<2, 2, 2>(tile, centres[0], response, args.weights, args.masks);

  for_each_known<MAX_MASKS>(args.combination.responses, [&](int i) INLINE {
    if (args.short_bank == ShortBank::None)
      apply_mask(tile, centres_of<Real>(tile, afresh(args)), args.scratch, response(i),
                 args.weights, args.masks[i]);
    if (i == 0) combiner.fetch_guides();  // not sooner: a CPU prefetches for the latest fetch
  });
  if (has_missing) {
    ROLLED for (int i = 0; i < args.combination.responses; ++i)
      refit_response(tile, afresh(args), i, response(i));
  }
  combine_bank(combiner);
  combiner.emit_results();
}

template <>
constexpr bool CHAINS<FilterBank> = true;

KERNEL(filter_bank, FilterBank, float)
KERNEL(filter_bank, FilterBank, double)
