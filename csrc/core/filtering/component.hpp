// One component on one day, with its log-variance x ~ N(mean, sd^2) integrated out on a grid.
// Lanes hold parameter sets.
#pragma once

#include "core/base/random.hpp"
#include "core/model/skew_t.hpp"

namespace fsv {

// Sums over the grid, weighted by the density. `k` is half the squared Gaussian part of the error.
template <class V>
struct Integrals {
  V total, u, u_squared;  // u = (x - mean) / sd
  V ahead, ahead_squared;
  V k, k_squared;
};

template <class V>
struct Component {
  using T = ScalarOf<V>;
  static constexpr int kNodes = 14;
  static constexpr T kReach = T(4.2);

  V mean, sd, phi, push, nu, skew;  // push = sigma rho
  V lowest, spacing, peak;
  V log_weight[kNodes], inverse_sd[kNodes];

  FSV_INLINE bool heavy_tails() const { return any(has_heavy_tails(nu)); }

  // The mode of x - mean after a return whose square is `s`, and the log density's curvature there.
  FSV_CALLED Pair<V> mode(V s, V degrees) const {
    const V v = sd * sd, k0 = T(0.5) * s * exp(-mean), a = T(0.5) * (degrees + T(1));
    // With normal tails it is a Lambert W (Winitzki, 2003). A t's slope is bounded.
    const V size = log1p(at_most(v * k0 * exp(T(0.5) * v), splat<V>(1e30f)));
    V gap = size * (T(1) - log1p(size) / (T(2) + size)) - T(0.5) * v, curvature{};
    gap = at_most(gap, v * (a - T(0.5)));
    for (int round = 0; round < 2; ++round) {
      const V normal_k = at_most(k0 * exp(-gap), splat<V>(1e15f));
      const V k = normal_k * (a / (a - T(1.5) + normal_k));
      curvature = k * (T(1) - k / a);
      gap += (v * (k - T(0.5)) - gap) / (T(1) + v * curvature);
    }
    return {gap, curvature};
  }

  // Spreads the nodes over the posteriors after returns whose sizes lie from `least` to `most`.
  FSV_CALLED void place(V least, V most, V typical) {
    // On its light side, a skew t pulls harder than a t.
    const V stiffer = nu + T(4) * abs(skew) * most * exp(T(-0.5) * mean);
    const Pair<V> low = mode(least * least, nu), high = mode(most * most, stiffer);
    const V inverse = sd > T(0) ? T(1) / sd : V{};
    lowest = low.first * inverse - kReach / sqrt(T(1) + sd * sd * low.second);
    spacing = (high.first * inverse + kReach - lowest) / T(kNodes - 1);
    const SkewT<V> skew_t(usable_nu(nu), skew);
    peak = impossible<V>();
    for (int j = 0; j < kNodes; ++j) {
      const V u = lowest + T(j) * spacing, x = mean + sd * u;
      inverse_sd[j] = exp(T(-0.5) * x);
      log_weight[j] = T(-0.5) * (u * u + x);
      const V e = typical * inverse_sd[j];
      const V density = heavy_tails() ? log_density<true>({skew_t, e}) : T(-0.5) * e * e;
      peak = at_least(peak, usable_log_weight(log_weight[j] + density));
    }
    for (int j = 0; j < kNodes; ++j) log_weight[j] -= peak;
    peak += log(spacing) - T(kLogTwoPi / 2);
  }

  // The density of z is exp(peak) times `total`, less the terms in nu and skew alone.
  template <bool Slopes>
  FSV_CALLED Integrals<V> integrate(V z) const {
    if (!heavy_tails()) return sum<Slopes, kNormalErrors>(z);
    return any(skew != T(0)) ? sum<Slopes, kSkewedErrors>(z) : sum<Slopes, kStudentErrors>(z);
  }

 private:
  // The Bessel function is Debye's expansion to first order, which is good to about 1e-3.
  template <bool Skewed>
  FSV_INLINE V log_density(const typename SkewT<V>::template Day<Skewed>& day) const {
    if (!Skewed) return day.log_density_of_e();
    const V a = T(0.5) * (day.skew_t.nu + T(1)), p = T(1) / (T(1) + T(2) * day.stretch);
    return day.log_density_of_e() - T(2) * a * day.stretch +
           (p * (T(5) * p * p - T(3)) - T(2)) / (T(24) * a);
  }

  template <bool Slopes, Errors Kind>
  FSV_INLINE Integrals<V> sum(V z) const {
    constexpr bool kSkewed = Kind == kSkewedErrors;
    const SkewT<V> skew_t(usable_nu(nu), skew);
    const bool leverage = !Slopes && any(push != T(0));
    Integrals<V> s{};
    for (int j = 0; j < kNodes; ++j) {
      const V u = lowest + T(j) * spacing, e = z * inverse_sd[j];
      V k = T(0.5) * e * e, density = -k, epsilon = e, spread{};
      if (Kind != kNormalErrors) {
        const typename SkewT<V>::template Day<kSkewed> day(skew_t, e);
        density = log_density<kSkewed>(day);
        if (Slopes) k *= (nu + T(1)) / (nu - T(2) + e * e);
        if (leverage) {
          const V low = day.epsilon(day.omega(splat<V>(-1)));
          const V high = day.epsilon(day.omega(splat<V>(1)));
          epsilon = T(0.5) * (high + low);
          spread = T(0.5) * push * (high - low);
        }
      }
      const V w = rough_exp(at_most(usable_log_weight(log_weight[j] + density), splat<V>(60)));
      s.total += w;
      if (Slopes) {
        k = at_most(k, splat<V>(1e4f));
        s.k += w * k;
        s.k_squared += w * k * k;
        continue;
      }
      s.u += w * u;
      s.u_squared += w * u * u;
      if (leverage) {
        const V ahead = bounded(phi * sd * u + push * epsilon);
        s.ahead += w * ahead;
        s.ahead_squared += w * (ahead * ahead + square(bounded(spread)));
      }
    }
    if (!leverage) {
      s.ahead = phi * sd * s.u;
      s.ahead_squared = square(phi * sd) * s.u_squared;
    }
    return s;
  }
};

}  // namespace fsv
