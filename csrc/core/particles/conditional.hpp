// Conditional SMC (Andrieu, Doucet and Holenstein, 2010), which draws the log-variances and the
// mixing variables together. Particle 0 follows the old path. With ancestor sampling (Lindsten,
// Jordan and Schön, 2014), it takes a new parent at each resampling.
//
// Resampling is multinomial, with weights that include the look-ahead chi. Ancestor sampling takes
// chi out again.
#pragma once

#include "core/particles/cloud.hpp"

namespace fsv {

template <class T>
struct ConditionalSmc : Particles<T> {
  bool ancestor_sampling;
  // (days, count), changed in place. `mixing` may be null if no series has heavy tails.
  T *log_variance, *mixing;
  T* renewals;  // gains 1 where the path changes

  FSV_INLINE Index scratch() const {
    return (this->kArrays + 3 * this->days) * padded(this->particles) + padded(this->days);
  }

  template <class V, class Team>
  FSV_INLINE void run(Index series, T* memory, const Team& team) const {
    T* const own = memory + this->kArrays * padded(this->particles);
    this->template with_cloud<V>(series, memory, team,
                                 [&](auto cloud) FSV_LAMBDA { draw<V>(cloud, series, own); });
  }

 private:
  template <class V, class AnyCloud>
  FSV_CALLED void draw(AnyCloud& cloud, Index series, T* memory) const {
    const auto weights = cloud.weights;
    const Index days = this->days, row = padded(this->particles);
    const bool leader = weights.team.rank == 0;
    T *const xs = memory, *const omegas = xs + days * row, *const parents = omegas + days * row;
    T* const resampled = parents + days * row;
    for (Index t = 0; t < days; ++t) {
      const typename AnyCloud::Reference old{cloud.at(log_variance, t) - cloud.d.mu,
                                             cloud.kHeavyTails ? cloud.at(mixing, t) : T(1)};
      const auto totals = cloud.advance(t, &old, [&](Index i, V x, V omega, V) FSV_LAMBDA {
        write(xs + t * row + i, x);
        if (cloud.kHeavyTails) write(omegas + t * row + i, omega);
      });
      const bool resampling = t + 1 < days && cloud.wants_resampling(totals);
      if (leader) resampled[t] = resampling;
      if (!resampling) continue;
      const T ancestor = ancestor_sampling ? draw_ancestor<V>(cloud, t) : 0;
      weights.accumulate();
      cloud.resample([&](Index i) FSV_LAMBDA {
        V parent = weights.find(cloud.template uniforms<V>(t, i).first);
        if (i == 0) parent = iota<V>() == T(0) ? splat<V>(ancestor) : parent;
        write(parents + t * row + i, parent);
        return gather(cloud.ahead, parent);
      });
    }

    weights.accumulate();
    if (!leader) return;
    Index chosen = Index(weights.find(cloud.template uniforms<T>(days - 1, 0).first));
    for (Index t = days - 1; t >= 0; --t) {
      if (resampled[t] > 0) chosen = Index(parents[t * row + chosen]);
      if (chosen == 0) continue;
      const Index cell = t * this->count + series;
      log_variance[cell] = cloud.d.mu + xs[t * row + chosen];
      if (cloud.kHeavyTails && cloud.seen(t)) mixing[cell] = omegas[t * row + chosen];
      renewals[cell] += 1;
    }
  }

  // A parent among day t's particles for the old path's next day. It borrows `cumulative`.
  template <class V, class AnyCloud>
  FSV_INLINE T draw_ancestor(const AnyCloud& cloud, Index t) const {
    auto odds = cloud.weights;
    odds.values = odds.cumulative;
    const Tilt<T> next = cloud.tilt(t + 1);
    const T x = cloud.at(log_variance, t + 1) - cloud.d.mu;
    const T half_precision = next.variance > 0 ? T(0.5) / next.variance : 0;
    V largest = impossible<V>();
    odds.each([&](Index i) FSV_LAMBDA {
      const V mean = read<V>(cloud.ahead + i);
      const V total =
          usable_log_weight(read<V>(cloud.log_weight + i) - cloud.peak - next.log_integral(mean) -
                            half_precision * square(x - mean));
      write(odds.values + i, total);
      largest = at_least(largest, odds.unpadded(i, total, impossible<V>()));
    });
    odds.from_logs(odds.values, T(odds.team.largest(largest)));
    odds.accumulate();
    return odds.find(cloud.template uniforms<T>(t, 0).second);
  }
};

}  // namespace fsv
