// Makes results from the responses to a bank of masks, pixel by pixel.
// gpufilt/backends/banks.py describes each rule.
#pragma once
#include "directions.cuh"

enum class MixingRule { Each, Sums, Norm, Steered, Energy, Ridge, Strongest, Orientation };

struct Mixing {
  MixingRule rule;
  int responses, guides, results;
  double sine, cosine;  // of the angle, unless a guide holds one for each pixel
  Source guide[2];
  Target target[6];
  Slot first;  // the responses lie one after another, and then the guides
  int plane_bytes;
};

// A result takes the place of the response with its number, unless it goes straight to the image.
template <class Real>
struct Mixer {
  Tile& tile;
  const Mixing& mixing;

  DEVICE Slot slot(int index) const {
    return {mixing.first.offset + index * mixing.plane_bytes, mixing.first.stride};
  }
  DEVICE Plane<Real> input(int index) const { return tile.plane<Real>(slot(index)); }
  DEVICE Plane<Real> result(int index) const {
    return canvas<Real>(tile, mixing.target[index], slot(index));
  }
  DEVICE Plane<Real> response(int index) const {
    return mixing.rule == MixingRule::Each ? result(index) : input(index);
  }

  // body(y, x, inputs), where inputs(k) is the pixel's value in plane k. In runs, since a CPU
  // prefetches between them.
  template <class Body>
  DEVICE void each_pixel(Body body) const {
    const Plane<Real> first = input(0);
    const int pitch = mixing.plane_bytes / sizeof(Real);
    stage_runs<Axis::X, Real>(tile, tile.height, tile.width, [=](int y, int left) INLINE {
      ROLLED for (int x = left; x < left + RUN_WIDTH<Real>; x += LANES<Real>)
        body(y, x, [=](int k) INLINE { return load(first.at(y, x) + k * pitch); });
    });
  }

  DEVICE void fetch_guides() const {
    ROLLED for (int i = 0; i < mixing.guides; ++i)
      fetch(tile, mixing.guide[i], {0, 0, 0, tile.height, tile.width}, input(mixing.responses + i));
  }

  DEVICE void emit_results() const {
    ROLLED for (int i = 0; i < mixing.results; ++i)
      emit(tile, result(i), mixing.target[i]);
  }
};

template <class Real>
DEVICE void mix_sums(Mixer<Real> mixer) {
  const int count = mixer.mixing.responses / mixer.mixing.results;
  ROLLED for (int i = 0; i < mixer.mixing.results; ++i) {
    const Plane<Real> result = mixer.result(i);
    mixer.each_pixel([=](int y, int x, auto inputs) INLINE {
      Lanes<Real> sum = inputs(i * count);
      ROLLED for (int k = 1; k < count; ++k)
        sum += inputs(i * count + k);
      result.set(y, x, sum);
    });
  }
}

template <class Real>
DEVICE void mix_norm(Mixer<Real> mixer) {
  const int count = mixer.mixing.responses;
  const Plane<Real> result = mixer.result(0);
  mixer.each_pixel([=](int y, int x, auto inputs) INLINE {
    Lanes<Real> sum = inputs(0) * inputs(0);
    if (count > 1) sum += inputs(1) * inputs(1);
    if (count > 2) sum += inputs(2) * inputs(2);
    result.set(y, x, root(sum));
  });
}

// body(direction, inputs) gives the result. The guide, if there is one, holds the angles.
template <class Real, class Body>
DEVICE void mix_by_direction(Mixer<Real> mixer, Body body) {
  const Mixing& mixing = mixer.mixing;
  const int guide = mixing.guides ? mixing.responses : 0;
  const Direction<Lanes<Real>> fixed{splat<Real>(mixing.sine), splat<Real>(mixing.cosine)};
  const Plane<Real> result = mixer.result(0);
  mixer.each_pixel([=](int y, int x, auto inputs) INLINE {
    result.set(y, x, body(guide ? direction_of(inputs(guide)) : fixed, inputs));
  });
}

template <class Real>
DEVICE void mix_steered(Mixer<Real> mixer) {
  const int order = mixer.mixing.responses - 1;
  mix_by_direction(mixer, [=](auto direction, auto inputs) INLINE {
    // The usual order is worth unrolling.
    return order == 2 ? steer(2, direction, inputs) : steer(order, direction, inputs);
  });
}

template <class Real>
DEVICE void mix_energy(Mixer<Real> mixer) {
  mix_by_direction(mixer, [=](auto direction, auto inputs) INLINE {
    const Lanes<Real> even = steer(2, direction, inputs);
    const Lanes<Real> odd = steer(3, direction, [=](int k) INLINE { return inputs(3 + k); });
    return even * even + odd * odd;
  });
}

template <class Real>
DEVICE void mix_ridge(Mixer<Real> mixer) {
  const bool has_rival = mixer.mixing.guides;
  const Plane<Real> strength = mixer.result(0), angle = mixer.result(1);
  mixer.each_pixel([=](int y, int x, auto inputs) INLINE {
    // With the adjugate, the larger eigenvalue's vector points along the line and not across.
    const auto line = eigensystem(inputs(2), -inputs(1), inputs(0));
    const Lanes<Real> own = line.mean + line.spread, zero = {};
    const Lanes<Real> best = has_rival ? inputs(3) : zero, heading = has_rival ? inputs(4) : zero;
    strength.set(y, x, own <= best ? best : own);
    angle.set(y, x, own <= best ? heading : line.angle);
  });
}

// The rules that can follow a bank in the same launch.
template <class Real>
DEVICE void mix_bank(Mixer<Real> mixer) {
  switch (mixer.mixing.rule) {
    case MixingRule::Sums: return mix_sums(mixer);
    case MixingRule::Norm: return mix_norm(mixer);
    case MixingRule::Steered: return mix_steered(mixer);
    case MixingRule::Energy: return mix_energy(mixer);
    case MixingRule::Ridge: return mix_ridge(mixer);
    default: return;
  }
}
