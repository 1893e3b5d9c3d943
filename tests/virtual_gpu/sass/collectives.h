// Instructions in which the lanes of a warp see each other's registers.
#pragma once
#include "integers.h"

inline void vote(Warp& w, const Instruction& i) {
  const Mask ballot = w.predicate(i[2]) & w.on;
  w.put(i[0], [&](int) { return ballot; });
  w.set(i[1], -u32(i.has(All) ? ballot == w.on : ballot != 0));
}

// What a lane gets from one that takes no part is undefined. Here it is a NaN, so that it shows.
inline void shfl(Warp& w, const Instruction& i) {
  const Row &values = *w.row(i[2]), &distances = *w.row(i[3]), &limits = *w.row(i[4]);
  Row results;
  Mask in_range = 0;
  for (int l = 0; l < LANES; ++l) {
    const int distance = distances[l] & 31, segment = limits[l] >> 8 & 31;
    const int limit = (l & segment) | (limits[l] & 31 & ~segment);
    const int wanted = i.has(Up)     ? l - distance
                       : i.has(Down) ? l + distance
                       : i.has(Bfly) ? l ^ distance
                                     : (l & segment) | (distance & ~segment);
    const bool is_in_range = i.has(Up) ? wanted >= limit : wanted <= limit;
    const int source = is_in_range ? wanted : l;
    results[l] = holds(w.on, source) ? values[source] : ~0u;
    in_range |= u32(is_in_range) << l;
  }
  w.put_row(i[1], results);
  w.set(i[0], in_range);
}

inline void match(Warp& w, const Instruction& i) {
  const Row &low = *w.row(i[2]), &high = w.row(i[2])[size_of(i.type) == 8];
  const auto alike = [&](int lane) {
    return w.on &
           lanes_where([&](int l) { return (low[l] == low[lane]) & (high[l] == high[lane]); });
  };
  if (i.has(Any)) return w.put(i[1], alike);
  const bool all_agree = alike(first_of(w.on)) == w.on;
  w.put(i[1], [&](int) { return all_agree ? w.on : 0; });
  w.set(i[0], -u32(all_agree));
}

inline void redux(Warp& w, const Instruction& i) {
  const Row& values = *w.row(i[1]);
  u32 result = values[first_of(w.on)];
  for_lanes(w.on & (w.on - 1), [&](int l) {
    if (i.has(Sum))
      result += values[l];
    else if (i.has(Min) || i.has(Max))
      result = extreme(result, values[l], order_bias(i), -u32(i.has(Min)), l);
    else
      result = i.has(Or)    ? result | values[l]
               : i.has(Xor) ? result ^ values[l]
                            : result & values[l];
  });
  w.put(i[0], [&](int) { return result; });
}

// The predicate says whether the lanes' values differ.
inline void r2ur(Warp& w, const Instruction& i) {
  const Row& values = *w.row(i[2]);
  const u32 first = values[first_of(w.on)];
  w.set(i[0], lanes_where([&](int l) { return values[l] != first; }));
  w.put(i[1], [&](int) { return first; });
}
