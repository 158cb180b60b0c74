// The dynamic factor model, and how its filter holds it. torchfsv/ops/_dynamic_rows.py has the same
// rows, and docs/dynamic.md explains the model.
//
// A column is a process: the assets' residuals, then the factors' innovations, then the common
// log-variance g. Every column but the last is one regression on the day's factors f:
//
//   asset i    y_i = b_i'f + u_i
//   factor k   0   = b_k'f - f_k + u_k, where b_k is 0 from its entry k on
//
// u is a skew t with unit variance, times the root of exp(h + c g) + kLeastVariance. A log-variance
// h, like g, is the sum of three parts: a level, which is a random walk, and a slow and a fast
// AR(1). The loadings b drift. Returns are in units of each asset's typical size.
#pragma once

#include "core/base/steps.hpp"

namespace fsv::dynamic {

// Two identical columns, or a peg, would otherwise take a variance to 0.
constexpr double kLeastVariance = 1e-4;

enum Parameter : Index {
  kLevelNoise,  // the variance of a part's own daily step
  kSlowNoise,
  kFastNoise,
  kSlowPhi,
  kFastPhi,
  kSlowLeverage,  // a part's response to the market's last shock
  kFastLeverage,
  kTail,  // 1 / (nu - 2)
  kSkew,
  kCommonLoading,  // c
  kDrift,          // the variance of the daily step of this column's loadings
  kDriftWeight,    // a factor's multiplier of that variance, for the loadings on it
  kLoadingsPhi,
  kParameterRows
};

// The Gaussian of the three parts. Then what every column holds: the mean and the variance of the
// market's last shock, and the running mean of the earlier ones.
enum Moment : Index {
  kLevel,
  kSlow,
  kFast,
  kLevelLevel,
  kLevelSlow,
  kLevelFast,
  kSlowSlow,
  kSlowFast,
  kFastFast,
  kShock,
  kShockVariance,
  kUsualShock,
  kMomentRows
};

// The sizes, and what is given: the parameters and one day's data.
template <class T>
struct Inputs {
  Index assets, factors, columns;
  Matrix<T> parameters;
  Matrix<T> is_asset, is_common;  // 1 or 0
  Matrix<T> regressors;           // how many of the first factors a column has loadings on
  Matrix<T> returns;              // 0 where there is none
  Matrix<T> seen;                 // 1 for the factors, and for the assets that have a return
  Matrix<T> work;

  FSV_INLINE Inputs(Arena<T>& arena, Index asset_count, Index factor_count)
      : assets(asset_count),
        factors(factor_count),
        columns(assets + factors + 1),
        parameters(arena.take(kParameterRows, columns)),
        is_asset(arena.take(1, columns)),
        is_common(arena.take(1, columns)),
        regressors(arena.take(1, columns)),
        returns(arena.take(1, columns)),
        seen(arena.take(1, columns)),
        work(arena.take(2 * factors, factors)) {}

  FSV_INLINE Table<T> factor_columns(Matrix<T> matrix) const {
    return columns_from(matrix, assets);
  }
  FSV_INLINE Table<T> common_column(Matrix<T> matrix) const {
    return columns_from(matrix, columns - 1);
  }

  // The entry of a column's regression that is not a loading: -1 on a factor's own value.
  template <class At>
  FSV_INLINE auto own_coefficient(At at, Index factor) const {
    const auto count = at.constant(regressors);
    return where(count == T(factor), count * T(0) - T(1), count * T(0));
  }
};

// What the filter believes: independent Gaussians for each process's parts and for each loading.
template <class T>
struct Belief {
  Matrix<T> all, moments, loadings, loading_variance;

  FSV_INLINE static Index rows(Index factors) { return kMomentRows + 2 * factors; }

  FSV_INLINE Belief(Arena<T>& arena, const Inputs<T>& in)
      : all(arena.take(rows(in.factors), in.columns)),
        moments(all.slice(0, kMomentRows)),
        loadings(all.slice(kMomentRows, in.factors)),
        loading_variance(all.slice(kMomentRows + in.factors, in.factors)) {}

  // The mean of the log-variance without its fast part.
  template <class At>
  FSV_INLINE auto lasting(At at) const {
    return at(moments, kLevel) + at(moments, kSlow);
  }

  // The mean and the variance of the parts' sum.
  template <class At>
  FSV_INLINE auto mean(At at) const {
    return at(moments, kLevel) + at(moments, kSlow) + at(moments, kFast);
  }
  template <class At>
  FSV_INLINE auto variance(At at) const {
    const auto own = at(moments, kLevelLevel) + at(moments, kSlowSlow) + at(moments, kFastFast);
    const auto cross = at(moments, kLevelSlow) + at(moments, kLevelFast) + at(moments, kSlowFast);
    return own + T(2) * cross;
  }
};

// The variances that a belief implies.
template <class T>
struct Variances {
  const Inputs<T>& in;
  const Belief<T>& belief;
  Matrix<T> h;             // each process's mean and variance
  Matrix<T> common;        // those of g, shared
  Matrix<T> given_common;  // E exp(h + c g), with g at its mean
  Matrix<T> expected;      // E u^2
  Matrix<T> nu;            // of u, with the uncertainty of h folded into its tails

  static constexpr Index kMean = 0, kVariance = 1;

  FSV_INLINE Variances(Arena<T>& arena, const Inputs<T>& inputs, const Belief<T>& source)
      : in(inputs),
        belief(source),
        h(arena.take(2, in.columns)),
        common(arena.take(2, in.columns)),
        given_common(arena.take(1, in.columns)),
        expected(arena.take(1, in.columns)),
        nu(arena.take(1, in.columns)) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    pass.in_order(FSV_EACH_COLUMN(in.columns, sum_parts), Share<T>{common, in.common_column(h)},
                  FSV_EACH_COLUMN(in.columns, exponentiate));
  }

  template <class At>
  FSV_INLINE void sum_parts(At at) const {
    at.set(h, kMean, belief.mean(at));
    at.set(h, kVariance, belief.variance(at));
  }

  // A t times a lognormal scale is close to a t with 1 / (nu - 2) raised by var(h) / 2: the two
  // mixing variables then have the same mean, and nearly the same mean logarithm.
  template <class At>
  FSV_INLINE void exponentiate(At at) const {
    const auto c = at(in.parameters, kCommonLoading);
    const auto spread = T(0.5) * at(h, kVariance);
    const auto variance = keep(exp(at(h, kMean) + spread + c * at(common, kMean)));
    const auto common_spread = T(0.5) * square(c) * at(common, kVariance);
    at.set(given_common, variance);
    at.set(expected, variance * exp(common_spread) + T(kLeastVariance));
    at.set(nu, T(2) + T(1) / (at(in.parameters, kTail) + spread));
  }

  // The variance of u when g is `shift` above its mean.
  template <class At, class Shift>
  FSV_INLINE auto shifted(At at, const Shift& shift) const {
    return at(given_common) * exp(at(in.parameters, kCommonLoading) * shift) + T(kLeastVariance);
  }
};

}  // namespace fsv::dynamic
