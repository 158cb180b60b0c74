// The parameters of a block of components, and their priors.
#pragma once

#include "core/math.hpp"

namespace fsv {

// The rows of `parameters`, and the first axis of `priors`.
enum Parameter { kMu, kPhi, kSigma, kNu, kRho, kParameters };

// The second axis of `priors`. With s = (v - centre) sharpness, the log density of a value v
// between the bounds is a weighted sum of the terms named here.
enum PriorTerm {
  kLower,
  kUpper,
  kCentre,
  kSharpness,
  kSquare,            // s^2
  kLogOnePlusSquare,  // log(1 + s^2)
  kLinear,            // v
  kLogOnePlus,        // log(1 + v)
  kLogOneMinus,       // log(1 - v)
  kLog,               // log v
  kLogSquared,        // (log v)^2
  kInverse,           // 1 / v
  kInverseSquare,     // 1 / v^2
  kPriorTerms
};

// The rows of `settings`.
enum Setting {
  kUnit,             // added to mu gives the mu that its prior is on
  kMuCentre,         // a Gaussian like mu's prior, under which mu is integrated out
  kMuVariance,       //   0 if mu is fixed
  kInitialVariance,  // of h on the day before the first; negative for a stationary start
  kSettings
};

// A log density that no move is accepted into, and that any move leaves.
template <class V>
FSV_INLINE V impossible() {
  return splat<V>(-1e30f);
}

// One parameter's prior. Random walks move on x: the value itself, the log of its distance from
// its one bound, or the logit of its place between two.
template <class V>
struct ScalarPrior {
  using T = ScalarOf<V>;
  // Beyond this x, the type cannot tell a value from its bound.
  static constexpr T kLimit = sizeof(T) == 4 ? 13 : 30, kHuge = T(1e30);
  V term[kPriorTerms];

  FSV_INLINE void load(const Block<V>& lanes, const T* table, Index stride) {
    for (int j = 0; j < kPriorTerms; ++j) term[j] = lanes.load(table + j * stride);
  }

  // 1 if it is free, and 0 if it is fixed.
  FSV_INLINE V free() const { return term[kLower] < term[kUpper] ? splat<V>(1) : V{}; }

  // The value after a step in x.
  FSV_CALLED V step(V v, V distance) const {
    const V below = v - term[kLower], above = term[kUpper] - v, growth = exp(distance);
    const V between = term[kLower] + (below + above) * (below * growth / (below * growth + above));
    const V floored = above < kHuge ? between : term[kLower] + below * growth;
    const V unfloored = above < kHuge ? term[kUpper] - above / growth : v + distance;
    return free() > T(0) ? (below < kHuge ? floored : unfloored) : v;
  }

  // Of the value. 0 if it is fixed.
  FSV_CALLED V log_density(V v) const {
    const V s = (v - term[kCentre]) * term[kSharpness];
    const V positive = v > T(0) ? v : splat<V>(1), log_v = log(positive);
    const V inside = abs(v) < T(1) ? v : V{};
    const V sum = term[kSquare] * s * s + term[kLogOnePlusSquare] * log1p(s * s) +
                  term[kLinear] * v + term[kLogOnePlus] * log(T(1) + inside) +
                  term[kLogOneMinus] * log(T(1) - inside) +
                  (term[kLog] + term[kLogSquared] * log_v) * log_v +
                  (term[kInverse] + term[kInverseSquare] / positive) / positive;
    const V bounded =
        v > term[kLower] ? (v < term[kUpper] ? sum : impossible<V>()) : impossible<V>();
    return free() > T(0) ? bounded : V{};
  }

  // Of x.
  FSV_CALLED V log_density_of_x(V v) const {
    const V below = v - term[kLower], above = term[kUpper] - v, tiny = splat<V>(1e-30f);
    const V log_below = below < kHuge ? log(at_least(below, tiny)) : V{};
    const V log_above = above < kHuge ? log(at_least(above, tiny)) : V{};
    const V sum = log_density(v) + log_below + log_above;
    return free() > T(0) ? (abs(log_below - log_above) < kLimit ? sum : impossible<V>()) : V{};
  }
};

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
    return (next - mu - phi * (h - mu)) * inverse_sigma;
  }
};

// The Metropolis-Hastings probability. A NaN is a rejection.
template <class V>
FSV_INLINE V acceptance(V log_ratio) {
  using T = ScalarOf<V>;
  return log_ratio > T(-80) ? exp(at_most(log_ratio, V{})) : V{};
}

}  // namespace fsv
