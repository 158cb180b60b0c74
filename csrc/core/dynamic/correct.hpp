// The belief after the day's returns.
//
// If the log density of the returns has the slope s and the curvature -i in the mean of a Gaussian
// state, then another state that has the covariance a with it moves by a s, and loses a^2 i of its
// variance (Minka, 2001). The curvature is replaced by its expectation.
#pragma once

#include "core/dynamic/factors.hpp"

namespace fsv::dynamic {

template <class T>
struct Correction {
  const Inputs<T>& in;
  const Prediction<T>& prediction;
  const Round<T>& round;
  const Belief<T>& after;
  Matrix<T> shared_factors;
  Matrix<T> factor_covariance;  // with each column's fit, over its site's sd
  Matrix<T> standardised;       // u over its sd
  Matrix<T> shock;              // its mean and its variance, were this column the market

  // The shock that leverage passes on is at most this, since E exp(a t) is infinite.
  static constexpr double kLargestShock = 4;

  FSV_INLINE Correction(Arena<T>& arena, const Round<T>& last_round, const Belief<T>& result)
      : in(last_round.in),
        prediction(last_round.prediction),
        round(last_round),
        after(result),
        shared_factors(arena.take(in.factors, in.columns)),
        factor_covariance(arena.take(in.factors, in.columns)),
        standardised(arena.take(1, in.columns)),
        shock(arena.take(2, in.columns)) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    const Table<T> transposed_root = table_of(round.root, Triangle::kLower).transposed();
    pass.in_order(FSV_EACH_COLUMN(in.columns, correct_parts),
                  Share<T>{after.moments.slice(kShock, 2), in.factor_columns(shock)},
                  Share<T>{shared_factors, table_of(round.factor_mean).transposed()},
                  Combine<T>{factor_covariance, transposed_root, round.whitened},
                  FSV_EACH_COLUMN(in.columns, correct_loadings));
  }

  template <class At>
  FSV_INLINE void correct_parts(At at) const {
    const Variances<T>& variances = prediction.variances;
    const auto prior = at(variances.h, Variances<T>::kVariance);
    const auto shift = at(round.next.shift);

    // The score follows the last step in g, so that the scores add up to g's. The data tell only of
    // the sum h + c g, and the two would otherwise creep apart.
    const auto fisher = at(round.own_terms, Round<T>::kInformation);
    const auto last_step = at(in.parameters, kCommonLoading) * (shift - at(round.sites.shift));
    const auto own_score = at(round.own_terms, Round<T>::kScore) - fisher * last_step;
    // One return may take away at most half of a log-variance's uncertainty.
    const auto own_information = fisher / no_less_than(T(2) * fisher * prior, T(1));

    // The rounds have found the mode of g, and the curvature of the likelihood there.
    const auto curvature = at(round.totals, Round<T>::kInformation);
    const auto common_prior = at(variances.common, Variances<T>::kVariance);
    const auto common_information = curvature / (T(1) + common_prior * curvature);
    const auto is_common = at.constant(in.is_common) > T(0);
    const auto score = keep(where(is_common, shift / common_prior, own_score));
    const auto information = keep(where(is_common, common_information, own_information));
    observe_sum(at, score, information);

    // `whole` has E exp(h) before the day. This makes it exp(E h) after.
    const auto whole = variances.shifted(at, shift) + at(round.loading_noise);
    const auto variance = keep(whole * exp(prior * (score - T(0.5))));
    const auto error = keep(at(round.residual) / sqrt(variance));
    at.set(standardised, error);
    const auto doubt = keep(at(round.leverage) * at(round.sites.variance) / variance);
    at.set(shock, 0, error / sqrt(T(1) + square(error / T(kLargestShock))));
    at.set(shock, 1, doubt / (T(1) + doubt * T(3 / (kLargestShock * kLargestShock))));
  }

  // The returns tell of the parts only through their sum.
  template <class At, class Score, class Information>
  FSV_INLINE void observe_sum(At at, const Score& score, const Information& information) const {
    const Matrix<T> old = prediction.belief.moments;
    const auto level = keep(at(old, kLevelLevel) + at(old, kLevelSlow) + at(old, kLevelFast));
    const auto slow = keep(at(old, kLevelSlow) + at(old, kSlowSlow) + at(old, kSlowFast));
    const auto fast = keep(at(old, kLevelFast) + at(old, kSlowFast) + at(old, kFastFast));
    at.set(after.moments, kUsualShock, at(old, kUsualShock));
    at.set(after.moments, kLevel, at(old, kLevel) + level * score);
    at.set(after.moments, kSlow, at(old, kSlow) + slow * score);
    at.set(after.moments, kFast, at(old, kFast) + fast * score);
    at.set(after.moments, kLevelLevel, at(old, kLevelLevel) - level * level * information);
    at.set(after.moments, kLevelSlow, at(old, kLevelSlow) - level * slow * information);
    at.set(after.moments, kLevelFast, at(old, kLevelFast) - level * fast * information);
    at.set(after.moments, kSlowSlow, at(old, kSlowSlow) - slow * slow * information);
    at.set(after.moments, kSlowFast, at(old, kSlowFast) - slow * fast * information);
    at.set(after.moments, kFastFast, at(old, kFastFast) - fast * fast * information);
  }

  // The slope in loading k is E f_k u over the site's variance. A t tells less of its location than
  // its site would, by the ratio (nu + 1) / (nu + 3).
  //
  // The loadings' variance is then held in proportion to the column's lasting variance, as in a
  // regression whose scale is unknown (West and Harrison, 1997). So the loadings are learned at the
  // same pace in a storm as in a calm, and come loose again when a peg breaks.
  template <class At>
  FSV_INLINE void correct_loadings(At at) const {
    const Belief<T>& old = prediction.belief;
    const auto nu = at(prediction.variances.nu);
    const auto precision = keep(at.constant(in.seen) / at(round.next.variance));
    const auto residual = keep(precision * at(round.residual));
    const auto sd = keep(precision * at(round.site_sd));
    const auto information = keep(precision * round.unexplained(at) * (nu + T(1)) / (nu + T(3)));
    const auto growth = keep(exp(after.lasting(at) - prediction.before.lasting(at)));
    for (Index k = 0; k < in.factors; ++k) {
      const auto factor = at(shared_factors, k);
      const auto variance = at(old.loading_variance, k);
      const auto score = factor * residual - at(factor_covariance, k) * sd;
      at.set(after.loadings, k, at(old.loadings, k) + variance * score);
      const auto narrowed = variance - square(variance * factor) * information;
      at.set(after.loading_variance, k, growth * narrowed);
    }
  }
};

}  // namespace fsv::dynamic
