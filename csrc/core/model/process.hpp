// The parameters of the SV process, and the dynamics of its log-variance.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

// The rows of `parameters`.
enum Parameter { kMu, kPhi, kSigma, kNu, kRho, kSkew, kParameters };

// An array that describes an AR(1) alone has the first rows: mu, phi and sigma.
constexpr int kAr1Parameters = kSigma + 1;

// The nu that stands for Gaussian tails is above this.
constexpr float kLargestNu = 1e15f;

// A log density that no move is accepted into, and that any move leaves.
template <class V>
FSV_INLINE V impossible() {
  return splat<V>(-1e30f);
}

// A NaN or an infinity becomes a weight too small to matter, so that sums of weights stay finite.
template <class V>
FSV_INLINE V usable_log_weight(V x) {
  return abs(x) < -impossible<V>() ? x : impossible<V>();
}

// The default is a bound on h - mu that only absurd returns reach. It keeps the arithmetic finite.
template <class V>
FSV_INLINE V bounded(V x, ScalarOf<V> limit = 60) {
  return x == x ? at_most(at_least(x, splat<V>(-limit)), splat<V>(limit)) : V{};
}

// sigma eta, in the transition next = mu + phi (h - mu) + sigma eta.
template <class V>
FSV_INLINE V innovation(V h, V next, V mu, V phi) {
  return next - mu - phi * (h - mu);
}

template <class V>
struct Dynamics {
  using T = ScalarOf<V>;
  V mu, phi, sigma, rho;
  V initial_variance;

  // With a constant variance there is no shock for a return to be correlated with.
  FSV_INLINE V leverage() const { return sigma > T(0) ? rho : V{}; }
  FSV_INLINE V inverse_sigma() const { return sigma > T(0) ? T(1) / sigma : V{}; }

  FSV_INLINE V first_variance() const {
    return initial_variance < T(0) ? sigma * sigma / ((T(1) - phi) * (T(1) + phi))
                                   : phi * phi * initial_variance + sigma * sigma;
  }

  // The variance of h_{t+1} given h_t and epsilon_t.
  FSV_INLINE V variance_after_return() const { return sigma * sigma * (T(1) - rho) * (T(1) + rho); }

  template <class Mask>
  FSV_INLINE void take(Mask accepted, const Dynamics& other) {
    mu = accepted ? other.mu : mu;
    phi = accepted ? other.phi : phi;
    sigma = accepted ? other.sigma : sigma;
    rho = accepted ? other.rho : rho;
  }
};

// eta_t, the standardised shock between two days' log-variances.
template <class V>
struct Shock {
  V mu, phi, inverse_sigma;

  FSV_INLINE explicit Shock(const Dynamics<V>& d)
      : mu(d.mu), phi(d.phi), inverse_sigma(d.inverse_sigma()) {}
  FSV_INLINE V operator()(V h, V next) const {
    return innovation(h, next, mu, phi) * inverse_sigma;
  }
};

}  // namespace fsv
