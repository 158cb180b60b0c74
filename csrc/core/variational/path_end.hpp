// The last day's marginal of the q of path.hpp, for many draws of the parameters at once: a Kalman
// filter over the sites. Lanes hold draws.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

template <class T>
struct PathEnd {
  using Scalar = T;
  Index days, series, draws;
  const T *mu, *phi, *sigma;   // (series, draws)
  const T *shift, *precision;  // (days, series)
  T *mean, *variance;          // (series, draws)

  // A task filters this many vectors, since one alone would wait on its own division.
  static constexpr int kVectors = 4;

  FSV_INLINE Index tasks(Index width) const { return series * blocks(draws, kVectors * width); }
  FSV_INLINE Index cells() const { return days * series * draws; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Index columns = blocks(draws, kVectors * kWidth<V>), i = task / columns, row = i * draws;
    V level[kVectors], decay[kVectors], shock[kVectors], m[kVectors]{}, v[kVectors];
    for (int j = 0; j < kVectors; ++j) {
      const Block<V> lanes(task % columns * kVectors + j, draws);
      level[j] = lanes.load(mu + row);
      decay[j] = lanes.load(phi + row);
      shock[j] = square(lanes.load(sigma + row));
      v[j] = shock[j] / ((T(1) - decay[j]) * (T(1) + decay[j]));
    }
    for (Index t = 0; t < days; ++t) {
      const T b = shift[t * series + i], c = precision[t * series + i];
      FSV_UNROLL
      for (int j = 0; j < kVectors; ++j) {
        const V ahead = decay[j] * decay[j] * v[j] + shock[j], keep = T(1) / (T(1) + ahead * c);
        m[j] = keep * (decay[j] * m[j] + ahead * (b - c * level[j]));
        v[j] = keep * ahead;
      }
    }
    for (int j = 0; j < kVectors; ++j) {
      const Block<V> lanes(task % columns * kVectors + j, draws);
      lanes.store(mean + row, level[j] + m[j]);
      lanes.store(variance + row, v[j]);
    }
  }
};

}  // namespace fsv
