// Natural-gradient steps on the sites exp(b h - c h^2 / 2), one for each draw. Lanes hold cells.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

template <class T>
struct SiteStep {
  using Scalar = T;
  Index size, draws;
  // It is in memory, so that the device can set it. At 0 nothing moves, whatever the rest.
  const T* rate;
  const T *shift, *precision;                           // (size)
  const T *path, *mean, *variance, *slope, *curvature;  // (draws, size)
  T *new_shift, *new_precision;                         // they may be `shift` and `precision`

  FSV_INLINE Index tasks(Index width) const { return blocks(size, width); }
  FSV_INLINE Index cells() const { return size * draws; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Block<V> lanes(task, size);
    V b = lanes.load(shift), c = lanes.load(precision);
    const T share = *rate;
    for (Index at = 0; share != 0 && at < draws * size; at += size) {
      const V m = lanes.load(mean + at), v = lanes.load(variance + at);
      // The site aims for the likelihood's expected slope and curvature under q. Both vary with the
      // draw much as c exp(-h) does, so this control variate, of mean 0, takes out most noise.
      const V control = c * (exp(m - lanes.load(path + at) - T(0.5) * v) - T(1));
      const V slope_gap = lanes.load(slope + at) - control - (b - c * m);
      const V curvature_gap = lanes.load(curvature + at) - control - c;
      // No site alone may move its day's mean by more than 1, or more than double its precision.
      const V reach = share * v * at_least(abs(slope_gap), abs(curvature_gap));
      const V step = share / at_least(reach, splat<V>(1));
      const V next = at_least(c + step * curvature_gap, V{});
      b += step * slope_gap + (next - c) * m;
      c = next;
    }
    lanes.store(new_shift, b);
    lanes.store(new_precision, c);
  }
};

}  // namespace fsv
