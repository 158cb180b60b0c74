// x_t = b_t + a_t x' / (1 + c_t x'), where x' is the day before's, or the day after's, or 0.
//
// Without c it is linear. With c it is the recurrence of a Kalman filter's precisions.
#pragma once

#include "core/base/strips.hpp"

namespace fsv {

template <class T>
struct Recurrence : Strips<T> {
  bool backward, linear;
  const T *b, *a, *c;  // (days, series)
  T* x;

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Index series = this->series, start = backward ? this->days - 1 : 0;
    this->template walk<V>(task, backward, [&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      const Index row = t * series;
      V before = t == start ? V{} : lanes.load(x + (backward ? row + series : row - series));
      if (!linear) before /= T(1) + lanes.load(c + row) * before;
      lanes.store(x + row, lanes.load(b + row) + lanes.load(a + row) * before);
    });
  }
};

}  // namespace fsv
