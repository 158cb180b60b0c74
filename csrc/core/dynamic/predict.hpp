// The belief about the next day, before its returns are known.
#pragma once

#include "core/dynamic/layout.hpp"

namespace fsv::dynamic {

// A part moves as x' = phi x + leverage shock + noise. The loading of column j on factor k moves as
// b' = phi b + noise, of variance drift_j exp(level_j + slow_j) weight_k / exp(level_k). That ratio
// of variances leaves the drift with no units.
template <class T>
struct Prediction {
  const Inputs<T>& in;
  const Belief<T>& before;
  Belief<T> belief;
  Matrix<T> column_drift, factor_drift, shared_factor_drift;
  Matrix<T> coefficients;  // of each column's regression: the loadings, and a factor's own -1
  Variances<T> variances;

  // A market rises on average. Leverage would turn that into a steady fall of every variance, so it
  // acts on the shock less its mean over about this many days.
  static constexpr double kShockMemory = 500;

  FSV_INLINE Prediction(Arena<T>& arena, const Inputs<T>& inputs, const Belief<T>& yesterday)
      : in(inputs),
        before(yesterday),
        belief(arena, in),
        column_drift(arena.take(1, in.columns)),
        factor_drift(arena.take(1, in.columns)),
        shared_factor_drift(arena.take(in.factors, in.columns)),
        coefficients(arena.take(in.factors, in.columns)),
        variances(arena, in, belief) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    pass.in_order(FSV_EACH_COLUMN(in.columns, move_parts),
                  Share<T>{shared_factor_drift, in.factor_columns(factor_drift).transposed()},
                  FSV_EACH_COLUMN(in.columns, move_loadings), variances);
  }

  template <class At>
  FSV_INLINE void move_parts(At at) const {
    const Matrix<T> given = in.parameters;
    const Matrix<T> old = before.moments;
    const Matrix<T> moved = belief.moments;
    const auto slow_phi = at(given, kSlowPhi);
    const auto fast_phi = at(given, kFastPhi);
    const auto shock = keep(at(old, kShock) - at(old, kUsualShock));
    const auto level = at(old, kLevel);
    const auto slow = keep(slow_phi * at(old, kSlow) + at(given, kSlowLeverage) * shock);
    at.set(moved, kUsualShock, at(old, kUsualShock) + shock / T(kShockMemory));
    at.set(moved, kLevel, level);
    at.set(moved, kSlow, slow);
    at.set(moved, kFast, fast_phi * at(old, kFast) + at(given, kFastLeverage) * shock);

    at.set(moved, kLevelLevel, at(old, kLevelLevel) + at(given, kLevelNoise));
    at.set(moved, kLevelSlow, slow_phi * at(old, kLevelSlow));
    at.set(moved, kLevelFast, fast_phi * at(old, kLevelFast));
    const auto slow_leverage = at(given, kSlowLeverage);
    const auto fast_leverage = at(given, kFastLeverage);
    const auto doubt = at(old, kShockVariance);
    const auto slow_noise = at(given, kSlowNoise) + square(slow_leverage) * doubt;
    const auto fast_noise = at(given, kFastNoise) + square(fast_leverage) * doubt;
    const auto shared_noise = slow_leverage * fast_leverage * doubt;
    at.set(moved, kSlowSlow, square(slow_phi) * at(old, kSlowSlow) + slow_noise);
    at.set(moved, kSlowFast, slow_phi * fast_phi * at(old, kSlowFast) + shared_noise);
    at.set(moved, kFastFast, square(fast_phi) * at(old, kFastFast) + fast_noise);

    at.set(column_drift, at(given, kDrift) * exp(level + slow));
    at.set(factor_drift, at(given, kDriftWeight) / exp(level));
  }

  template <class At>
  FSV_INLINE void move_loadings(At at) const {
    const auto phi = at(in.parameters, kLoadingsPhi);
    for (Index k = 0; k < in.factors; ++k) {
      const auto mean = phi * at(before.loadings, k);
      const auto noise = at(column_drift) * at(shared_factor_drift, k);
      const auto is_free = at.constant(in.regressors) > T(k);
      const auto variance = square(phi) * at(before.loading_variance, k) + noise;
      at.set(belief.loadings, k, mean);
      at.set(belief.loading_variance, k, where(is_free, variance, value_of(phi) * T(0)));
      at.set(coefficients, k, mean + in.own_coefficient(at, k));
    }
  }
};

}  // namespace fsv::dynamic
