// The priors of a block of components' parameters.
#pragma once

#include "core/model/process.hpp"

namespace fsv {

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

// One parameter's prior. Random walks move on x: the value itself, the log of its distance from
// its one bound, or the logit of its place between two.
template <class V>
struct ScalarPrior {
  using T = ScalarOf<V>;
  // Beyond this exp(x), the type cannot tell a value from its bound.
  static constexpr T kOdds = T(sizeof(T) == 4 ? 4.4e5 : 1e13), kHuge = T(1e30);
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

  // log(dv / dx), up to a constant.
  FSV_CALLED V log_jacobian(V v) const {
    const V below = v - term[kLower], above = term[kUpper] - v, tiny = splat<V>(1e-30f);
    return (below < kHuge ? log(at_least(below, tiny)) : V{}) +
           (above < kHuge ? log(at_least(above, tiny)) : V{});
  }

  // Of x.
  FSV_CALLED V log_density_of_x(V v) const {
    const V below = v - term[kLower], above = term[kUpper] - v, one = splat<V>(1);
    const V ratio = (below < kHuge ? below : one) / (above < kHuge ? above : one);
    const V sum = log_density(v) + log_jacobian(v);
    const V inside = ratio < kOdds ? (ratio > 1 / kOdds ? sum : impossible<V>()) : impossible<V>();
    return free() > T(0) ? inside : V{};
  }
};

// Added to the log of sigma's half-normal prior, this puts that prior on the stationary sd,
// sigma / sqrt(1 - phi^2).
template <class V>
FSV_CALLED V spread_correction(const ScalarPrior<V>& half_normal, V phi, V sigma) {
  using T = ScalarOf<V>;
  const V renewal = at_least((T(1) - phi) * (T(1) + phi), splat<V>(1e-20f));
  return T(-0.5) * (log(renewal) + square(sigma * half_normal.term[kSharpness] * phi) / renewal);
}

// The Metropolis-Hastings probability. A NaN is a rejection.
template <class V>
FSV_INLINE V acceptance(V log_ratio) {
  using T = ScalarOf<V>;
  return log_ratio > T(-80) ? exp(at_most(log_ratio, V{})) : V{};
}

}  // namespace fsv
