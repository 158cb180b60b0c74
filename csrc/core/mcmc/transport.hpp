// Interweaving (Yu and Meng, 2011) in coordinates between the centred and the non-centred ones.
//
// The parameters are tied tightly to the path, to its shocks, and to the mixture's indicators. They
// are nearly independent of the noise that would draw the path from a Gaussian approximation to its
// posterior. So this finds that noise, by the recurrences of core/path.hpp, and lets the parameters
// move under the exact density while the path follows.
//
// The approximation's sites expand each day's log density around a reference that warm-up fixes,
// so they do not depend on the path. A poor reference slows the chain, and does not bias it.
#pragma once

#include "core/mcmc/priors.hpp"

namespace fsv {

template <class V, bool Leverage>
struct Transport {
  using T = ScalarOf<V>;

  Index days;
  Scratch<V> u;                 // NaN where missing
  Scratch<V> shift, precision;  // the sites, on h - mu
  Scratch<V> noise, B, C;

  FSV_INLINE Transport(Index count, Scratch<V> values, Scratch<V> memory)
      : days(count),
        u(values),
        shift(memory.take(days)),
        precision(memory.take(days)),
        noise(memory.take(days)),
        B(memory.take(days)),
        C(memory.take(days)) {}

  // From the reference's mean of h - mu and of exp(-h).
  FSV_INLINE void set_site(Index t, V mean, V mean_precision) {
    const auto seen = u[t] == u[t];
    const V c = at_most(T(0.5) * u[t] * u[t] * mean_precision, splat<V>(1e3f));
    precision[t] = seen ? c : V{};
    shift[t] = seen ? c * (T(1) + mean) - T(0.5) : V{};
  }

  // The log density of the returns and the noise. With `Invert` the noise is found from the path,
  // and otherwise the path from the noise.
  template <bool Invert>
  FSV_CALLED V log_density(const Dynamics<V> d, Scratch<V> h) const {
    const V shock_variance = d.sigma * d.sigma;
    V pull{}, stiffness{};
    for (Index t = days - 1; t >= 0; --t) {
      const V pass = d.phi / (T(1) + shock_variance * stiffness);
      B[t] = pull = shift[t] + pass * pull;
      C[t] = stiffness = precision[t] + d.phi * stiffness * pass;
    }

    const V rho = d.leverage(), rest = T(1) - rho * rho, log_rest = log(rest),
            sharpen = T(1) / rest;
    V x{}, w = sqrt(d.first_variance()), epsilon{}, seen_before{};
    Sum<V> deviance{};
    for (Index start = 0; start < days; start += 8) {
      V sum{}, determinant = splat<V>(1);
      for (Index t = start; t < smaller(start + 8, days); ++t, w = d.sigma) {
        const V spread = T(1) + w * w * C[t], keep = T(1) / spread;
        const V drift = w * keep * (B[t] - d.phi * C[t] * x);
        V eta;
        if (Invert) {
          eta = w > T(0) ? (h[t] - d.mu - d.phi * x) / w : V{};
          noise[t] = (eta - drift) * sqrt(spread);
          x = h[t] - d.mu;
        } else {
          eta = drift + sqrt(keep) * noise[t];
          x = d.phi * x + w * eta;
          h[t] = d.mu + x;
        }
        determinant *= spread;
        sum += Leverage ? (seen_before > T(0) ? square(eta - rho * epsilon) * sharpen + log_rest
                                              : eta * eta)
                        : eta * eta;
        const auto seen = u[t] == u[t];
        epsilon = u[t] * exp(T(-0.5) * (d.mu + x));
        sum += seen ? x + epsilon * epsilon : V{};
        seen_before = seen ? splat<V>(1) : V{};
      }
      deviance.add(sum + log(determinant));
    }
    return T(-0.5) * deviance.total;
  }
};

}  // namespace fsv
