// The errors' distribution: the standardised GH skew t (Aas and Haff, 2006), which includes the t.
//
//   e = z exp(-h / 2) = s (b (1 / omega - 1) + epsilon / sqrt(omega))
//
// where omega ~ Gamma(nu / 2, rate (nu - 2) / 2), b = skew sqrt(nu / (nu - 2)), and s gives e a
// variance of 1. Given e, omega has a density proportional to
//
//   omega^(a - 1) exp(-r omega - b^2 / (2 omega))
//
// with a = (nu + 1) / 2, r = (nu - 2 + q^2) / 2 and q = e / s + b. Without skew that is a gamma.
// Write omega = d (1 + x / sqrt(9 d))^3 / r with d = a - 1/3. Then x is very nearly standard normal
// whatever nu and e are (Marsaglia and Tsang, 2000). With skew, omega is stretched to the new mode
// and x to the new curvature. So a normal proposes each x with no rejection loop, and holding x
// fixed is almost as good as integrating omega out.
#pragma once

#include "core/model/process.hpp"

namespace fsv {

enum Errors { kNormalErrors, kStudentErrors, kSkewedErrors };

// The terms of log p(e, x) that depend on nu alone. They nearly cancel, hence double.
FSV_INLINE double tail_constant(double nu) {
  const double d = (nu + 1) / 2 - 1.0 / 3;
  return 0.5 * nu * std::log(d) - d - 0.5 * std::log(nu / 2 - 1) - log_gamma(nu / 2) -
         kLogTwoPi / 2;
}

template <class V>
FSV_INLINE auto has_heavy_tails(V nu) {
  return nu > ScalarOf<V>(2) ? nu < ScalarOf<V>(kLargestNu) : nu != nu;
}

// Lanes with Gaussian tails get a harmless nu. Callers ignore those lanes' results.
template <class V>
FSV_INLINE V usable_nu(V nu) {
  return has_heavy_tails(nu) ? nu : splat<V>(10);
}

template <class V>
struct SkewT {
  using T = ScalarOf<V>;
  V nu, b, inverse_scale;

  FSV_INLINE SkewT(V degrees, V skew)
      : nu(degrees),
        b(skew * sqrt(nu / (nu - T(2)))),
        inverse_scale(sqrt(T(1) + (b != T(0) ? T(2) * b * b / (nu - T(4)) : V{}))),
        a_(T(0.5) * (nu + T(1))),
        d_(a_ - T(1.0 / 3)),
        c_(T(1) / sqrt(T(9) * d_)),
        inverse_(T(1) / (nu - T(2))),
        bend_(T(2) * b * b / (a_ * a_)) {}

  // epsilon = e sqrt(omega) / s - shift(omega)
  FSV_INLINE V shift(V omega) const { return b * (T(1) - omega) / sqrt(omega); }

  // What follows from a day's e. `Skewed` may be false where b is 0.
  template <bool Skewed>
  struct Day {
    const SkewT& skew_t;
    V q, r, stretch, c;

    FSV_INLINE Day(const SkewT& s, V e)
        : skew_t(s),
          q(Skewed ? e * s.inverse_scale + s.b : e),
          r(T(0.5) * (s.nu - T(2) + q * q)),
          stretch{},
          c(s.c_) {
      if (!Skewed) return;
      const V root = sqrt(T(1) + r * s.bend_);
      stretch = T(0.5) * r * s.bend_ / (T(1) + root);
      c /= sqrt(root);
    }

    FSV_INLINE V omega(V x) const {
      const V root = T(1) + c * x;
      return skew_t.d_ * (T(1) + stretch) * root * root * root / r;
    }

    FSV_INLINE V x(V omega) const {
      return (exp(log(omega * r / (skew_t.d_ * (T(1) + stretch))) / T(3)) - T(1)) / c;
    }

    FSV_INLINE V epsilon(V omega) const {
      return Skewed ? (q * omega - skew_t.b) / sqrt(omega) : q * sqrt(omega);
    }

    // log p(e, x) is the sum of these two, log(inverse_scale) and `tail_constant`.
    FSV_INLINE V log_density_of_e() const {
      const V symmetric = -skew_t.a_ * log1p(q * q * skew_t.inverse_);
      if (!Skewed) return symmetric;
      return symmetric + skew_t.a_ * log1p(stretch) - T(0.5) * log1p(T(2) * stretch) + q * skew_t.b;
    }

    FSV_INLINE V log_density_of_x(V x) const {
      const V w = c * x, cube = w * (T(3) + w * (T(3) + w));
      V result = skew_t.d_ * (T(3) * detail::log(T(1) + w, w) - cube);
      if (Skewed) {
        result -= skew_t.d_ * stretch * (T(1) + cube) + T(0.5) * square(skew_t.b) / omega(x);
      }
      return w > T(-1) ? result : impossible<V>();
    }
  };

 private:
  V a_, d_, c_, inverse_, bend_;
};

}  // namespace fsv
