// x_t = b_t + a_t x' / (1 + c_t x'), where x' is the day before's, or the day after's, or 0.
//
// Without c it is linear. With c it is the recurrence of a Kalman filter's precisions.
#pragma once

#include "core/base/strips.hpp"

namespace fsv {

// Any run of such steps maps x to from_zero + gain x / (1 + damping x).
template <class V>
struct FractionMap : Rehearsal {
  using T = ScalarOf<V>;
  V from_zero{}, gain = splat<V>(1), damping{};

  // `before` is the rehearsal's x'.
  FSV_INLINE void step(V a, V c, V before) {
    const V keep = T(1) / (T(1) + c * before);
    damping += c * gain * keep;
    gain *= a * keep * keep;
  }
  FSV_INLINE void finish(V x) { from_zero = x; }
  FSV_INLINE void apply(V& x) const { x = from_zero + gain * x / (T(1) + damping * x); }
};

template <class T>
struct Recurrence : SplitStrips<T> {
  bool backward, linear;
  const T *b, *a, *c;  // (days, series)
  T* x;

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V>, const Team& team) const {
    const Part own = part_of(team, {0, this->days});
    const auto walk = [&](auto step)
                          FSV_LAMBDA { this->template walk<V>(team, task, own, backward, step); };
    V entering{};
    const Direction direction = backward ? Direction::kBackward : Direction::kForward;
    skip_to_part<FractionMap<V>>(team, direction, own, entering, V{}, [&](V& value, auto& map) {
      walk([&](Index t, const Block<V>& lanes) { value = next(t, lanes, value, map); });
    });

    const Index series = this->series, start = backward ? own.end - 1 : own.first;
    NoMap none;
    walk([&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      const V before = t == start ? entering : lanes.load(x + (backward ? t + 1 : t - 1) * series);
      lanes.store(x + t * series, next(t, lanes, before, none));
    });
  }

  template <class V, class Map>
  FSV_INLINE V next(Index t, const Block<V>& lanes, V before, Map& map) const {
    const Index row = t * this->series;
    const V slope = lanes.load(a + row), damping = linear ? V{} : lanes.load(c + row);
    map.step(slope, damping, before);
    if (!linear) before /= T(1) + damping * before;
    return lanes.load(b + row) + slope * before;
  }
};

}  // namespace fsv
