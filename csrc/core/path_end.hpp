// The last day's marginal of the q of path.hpp, for many draws of the parameters at once: a Kalman
// filter over the sites. Lanes hold draws.
#pragma once

#include "core/math.hpp"

namespace fsv {

template <class T>
struct PathEnd {
  using Scalar = T;
  Index days, series, draws;
  const T *mu, *phi, *sigma;   // (series, draws)
  const T *shift, *precision;  // (days, series)
  T *mean, *variance;          // (series, draws)

  FSV_INLINE Index tasks(Index width) const { return series * blocks(draws, width); }
  FSV_INLINE Index cells() const { return days * series * draws; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Index columns = blocks(draws, kWidth<V>), i = task / columns, row = i * draws;
    const Block<V> lanes(task % columns, draws);
    const V level = lanes.load(mu + row), decay = lanes.load(phi + row);
    const V shock = lanes.load(sigma + row) * lanes.load(sigma + row);
    V m{}, v = shock / ((T(1) - decay) * (T(1) + decay));
    for (Index t = 0; t < days; ++t) {
      const T b = shift[t * series + i], c = precision[t * series + i];
      v = decay * decay * v + shock;
      const V keep = T(1) / (T(1) + v * c);
      m = keep * (decay * m + v * (b - c * level));
      v *= keep;
    }
    lanes.store(mean + row, level + m);
    lanes.store(variance + row, v);
  }
};

}  // namespace fsv
