// The last launch of a linear filter that was split and has met missing pixels: it makes the
// result from the finished terms.
#include "normalised.cuh"

struct JoinTerms {
  Grid grid;
  Linear linear;
  Source terms[5];
};

template <class Real>
DEVICE void join_terms(Tile& tile, const JoinTerms& args) {
  filter_linear<Real>(tile, args.linear, [&](Tile& tile, Term term, Plane<Real> result) INLINE {
    fetch(tile, args.terms[int(term)], {0, 0, 0, tile.height, tile.width}, result);
    return true;
  });
}

KERNEL(join_terms, JoinTerms, float)
KERNEL(join_terms, JoinTerms, double)
