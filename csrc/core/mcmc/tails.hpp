// The density of the mixing variables, nu and skew, in the coordinates x of core/model/skew_t.hpp.
#pragma once

#include "core/base/random.hpp"
#include "core/base/team.hpp"
#include "core/mcmc/priors.hpp"
#include "core/model/skew_t.hpp"

namespace fsv {

template <class V, bool Skewed, class Team>
struct Tails {
  using T = ScalarOf<V>;
  using Day = typename SkewT<V>::template Day<Skewed>;

  const Team& team;
  const Index days;
  const Part own;
  V rho, count;
  Scratch<V> e, eta, x;  // e is NaN where missing
  Scratch<V> noise, uniforms;

  FSV_INLINE Tails(const Team& members, Index size, const Dynamics<V>& dynamics, Scratch<V> z,
                   Scratch<V> h, Scratch<V> memory)
      : team(members),
        days(size),
        own(part_of(team, {0, days})),
        rho(dynamics.leverage()),
        count{},
        e(memory.take(days)),
        eta(memory.take(days)),
        x(memory.take(days)),
        noise(memory.take(days)),
        uniforms(memory.take(days)) {
    const Shock<V> shock(dynamics);
    for (Index t = own.first; t < own.end; ++t) {
      e[t] = z[t] * exp(T(-0.5) * h[t]);
      eta[t] = t + 1 < days ? shock(h[t], h[t + 1]) : V{};
      count += z[t] == z[t] ? splat<V>(1) : V{};
    }
    count = team.total(count);
  }

  // The data fix the errors' central width far better than their variance. This is the log of the
  // variance over the squared width that is orthogonal to nu in the t's Fisher information.
  FSV_INLINE static V log_excess(const SkewT<V>& skew_t) {
    const V nu = skew_t.nu;
    return log(nu / (nu - T(2)) * square(skew_t.inverse_scale * nu / (nu + T(1))));
  }

  FSV_CALLED void find_x(const SkewT<V> skew_t, Scratch<V> omega) {
    for (Index t = own.first; t < own.end; ++t) x[t] = Day(skew_t, e[t]).x(omega[t]);
  }

  // Gives each x a Metropolis-Hastings step.
  FSV_CALLED void refresh(const SkewT<V> skew_t, LaneStream<V>& random) {
    random.fill_normal(noise, {0, days}, own);
    random.fill_uniform(uniforms, {0, days}, own);
    for (Index t = own.first; t < own.end; ++t) {
      const Day day(skew_t, e[t]);
      const V log_ratio = log_density(day, noise[t], t) - log_density(day, x[t], t) +
                          T(0.5) * (noise[t] - x[t]) * (noise[t] + x[t]);
      x[t] = uniforms[t] < acceptance(log_ratio) ? noise[t] : x[t];
    }
  }

  // The log density of the returns and x, less `count` times `tail_constant`, if mu and the whole
  // path were higher by `rise`.
  FSV_CALLED V log_kernel(const SkewT<V> skew_t, V rise) const {
    const V unit = exp(T(-0.5) * rise), constant = log(skew_t.inverse_scale) - T(0.5) * rise;
    Sum<V> sum{};
    for (Index t = own.first; t < own.end; ++t) {
      const Day day(skew_t, unit * e[t]);
      const V term = log_density(day, x[t], t) + day.log_density_of_e() + constant;
      sum.add(e[t] == e[t] ? term : V{});
    }
    return team.total(sum.total);
  }

  FSV_CALLED V log_constant_ratio(V nu, V other) const {
    V result{};
    for (Index j = 0; j < kWidth<V>; ++j) {
      set_lane(result, j, T(tail_constant(lane(other, j)) - tail_constant(lane(nu, j))));
    }
    return count * result;
  }

  // Where there is a return and `wanted` is positive.
  FSV_CALLED void find_omega(const SkewT<V> skew_t, V rise, V wanted, Scratch<V> omega) const {
    const V unit = exp(T(-0.5) * rise);
    for (Index t = own.first; t < own.end; ++t) {
      const V found = Day(skew_t, unit * e[t]).omega(x[t]);
      omega[t] = wanted > T(0) && found > T(0) ? found : omega[t];
    }
  }

 private:
  // Of x given e and the next day's log-variance, up to terms that do not hold x.
  FSV_INLINE V log_density(const Day& day, V at, Index t) const {
    const V result = day.log_density_of_x(at);
    if (t + 1 == days || !any(rho != T(0))) return result;
    const V omega = day.omega(at), push = rho * day.epsilon(omega);
    return omega > T(0) ? result + push * (eta[t] - T(0.5) * push) / (T(1) - rho * rho) : result;
  }
};

}  // namespace fsv
