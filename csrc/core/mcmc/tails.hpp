// The t's mixing variables and degrees of freedom.
//
// z = exp(h / 2) epsilon / sqrt(omega), with omega ~ Gamma(nu / 2, rate (nu - 2) / 2). Without
// leverage, omega given z is Gamma(a, rate r), with a = (nu + 1) / 2, r = (nu - 2 + e^2) / 2 and
// e = z exp(-h / 2). Write omega = d (1 + x / sqrt(9 d))^3 / r with d = a - 1/3. Then x is very
// nearly standard normal whatever nu is (Marsaglia and Tsang, 2000). So a normal proposes each x
// with no rejection loop, and nu moves with x held fixed almost as if omega were integrated out.
#pragma once

#include "core/mcmc/priors.hpp"
#include "core/random.hpp"

namespace fsv {

// The terms of a day's log density that depend on nu alone. They nearly cancel, hence double.
FSV_INLINE double tail_constant(double nu) {
  const double d = (nu + 1) / 2 - 1.0 / 3;
  return 0.5 * nu * std::log(d) - d - 0.5 * std::log(nu / 2 - 1) - log_gamma(nu / 2);
}

template <class V>
struct Tails {
  using T = ScalarOf<V>;
  static constexpr Index kArrays = 5;

  Index days;
  V rho, count;
  Scratch<V> e, eta, x;  // e is NaN where missing
  Scratch<V> noise, uniforms;

  FSV_INLINE Tails(Index size, const Dynamics<V>& dynamics, Scratch<V> z, Scratch<V> h,
                   Scratch<V> memory)
      : days(size),
        rho(dynamics.leverage()),
        count{},
        e(memory.take(days)),
        eta(memory.take(days)),
        x(memory.take(days)),
        noise(memory.take(days)),
        uniforms(memory.take(days)) {
    const Shock<V> shock(dynamics);
    for (Index t = 0; t < days; ++t) {
      e[t] = z[t] * exp(T(-0.5) * h[t]);
      eta[t] = t + 1 < days ? shock(h[t], h[t + 1]) : V{};
      count += z[t] == z[t] ? splat<V>(1) : V{};
    }
  }

  // Finds each x from omega, and gives it a Metropolis-Hastings step.
  FSV_CALLED void refresh(V nu, Scratch<V> omega, LaneStream<V>& random) {
    const Map map(nu);
    random.fill_normal(noise, days);
    random.fill_uniform(uniforms, days);
    for (Index t = 0; t < days; ++t) {
      const V cube = omega[t] * (nu - T(2) + e[t] * e[t]) / (T(2) * map.d);
      const V now = (exp(log(cube) / T(3)) - T(1)) / map.c;
      const V log_ratio = log_density(map, noise[t], t) - log_density(map, now, t) +
                          T(0.5) * (noise[t] - now) * (noise[t] + now);
      x[t] = uniforms[t] < acceptance(log_ratio) ? noise[t] : now;
    }
  }

  // The log density of the returns and x, less `count` times `tail_constant`.
  FSV_CALLED V log_kernel(V nu) const {
    const Map map(nu);
    const V inverse = T(1) / (nu - T(2)), power = T(0.5) * (nu + T(1));
    Sum<V> sum{};
    for (Index t = 0; t < days; ++t) {
      const V term = log_density(map, x[t], t) - power * log1p(e[t] * e[t] * inverse);
      sum.add(e[t] == e[t] ? term : V{});
    }
    return sum.total;
  }

  FSV_CALLED V log_constant_ratio(V nu, V other) const {
    V result{};
    for (Index j = 0; j < kWidth<V>; ++j) {
      set_lane(result, j, T(tail_constant(lane(other, j)) - tail_constant(lane(nu, j))));
    }
    return count * result;
  }

  FSV_INLINE V omega(V nu, Index t) const { return omega(Map(nu), x[t], t); }

 private:
  struct Map {
    V nu, d, c;
    FSV_INLINE explicit Map(V degrees)
        : nu(degrees), d(T(0.5) * nu + T(1.0 / 6)), c(T(1) / sqrt(T(9) * d)) {}
  };

  FSV_INLINE V omega(const Map& map, V at, Index t) const {
    const V root = T(1) + map.c * at;
    return T(2) * map.d * root * root * root / (map.nu - T(2) + e[t] * e[t]);
  }

  // Of x given e, up to terms in nu and e.
  FSV_INLINE V log_density(const Map& map, V at, Index t) const {
    const V w = map.c * at;
    V result = map.d * (T(3) * detail::log(T(1) + w, w) - w * (T(3) + w * (T(3) + w)));
    if (t + 1 < days && any(rho != T(0))) {
      const V push = rho * e[t] * sqrt(omega(map, at, t));
      result += push * (eta[t] - T(0.5) * push) / (T(1) - rho * rho);
    }
    return w > T(-1) ? result : impossible<V>();
  }
};

}  // namespace fsv
