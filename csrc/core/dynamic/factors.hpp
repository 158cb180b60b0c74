// The day's factors and common log-variance, given its returns.
//
// Each column's t is replaced by a Gaussian, its site. Given the sites, the factors are Gaussian. A
// round finds that Gaussian, takes a Fisher-scoring step in g, and moves the sites by a step of EM.
#pragma once

#include "core/dynamic/predict.hpp"

namespace fsv::dynamic {

template <class T>
struct Sites {
  Matrix<T> variance;
  Matrix<T> shift;  // of g from its predicted mean, shared

  FSV_INLINE Sites(Arena<T>& arena, const Inputs<T>& in)
      : variance(arena.take(1, in.columns)), shift(arena.take(1, in.columns)) {}
};

// The variance of the site of u, by a step of EM. `second` is E u^2. Its `own` variance is scaled
// by the t's mixing variable, and the loadings' `noise` is not.
template <class Nu, class Second, class Own, class Noise>
FSV_INLINE auto site_variance(const Nu& nu, const Second& second, const Own& own,
                              const Noise& noise) {
  using T = ScalarOf<decltype(value_of(nu))>;
  return own * (nu - T(2) + second / (own + noise)) / (nu + T(1)) + noise;
}

// The slope of the log density in the log of that variance, (E u^2 / site - 1) / 2. Until the
// rounds have converged, the site that gave E u^2 is not the next one. This form is then still
// bounded, as the next site widens with E u^2, and is still 0 for a factor of which the returns say
// nothing. Any bias there would make that factor's level creep without end.
template <class Second, class Used, class Next>
FSV_INLINE auto variance_score(const Second& second, const Used& used, const Next& next) {
  return (second - used) / (used + next);
}

// The variance of that slope.
template <class Nu>
FSV_INLINE auto variance_information(const Nu& nu) {
  using T = ScalarOf<decltype(value_of(nu))>;
  return nu / (T(2) * nu + T(6));
}

// The first sites. A return that is wild beside the day's others gets a wide one, so that a bad
// tick does not pass for a move of the factors. In a crash all are wild, and none stands out.
template <class T>
struct FirstSites {
  const Inputs<T>& in;
  const Prediction<T>& prediction;
  Matrix<T> second_moments;  // of the loadings
  Matrix<T> systematic;      // roughly the variance that the factors give to each return
  Matrix<T> size;            // a return's square over its variance
  Matrix<T> terms, totals;
  Sites<T> sites;

  static constexpr Index kLogSize = 0, kCount = 1;
  static constexpr double kWild = 8;  // times the day's typical size

  FSV_INLINE FirstSites(Arena<T>& arena, const Inputs<T>& inputs, const Prediction<T>& predicted)
      : in(inputs),
        prediction(predicted),
        second_moments(arena.take(in.factors, in.columns)),
        systematic(arena.take(1, in.columns)),
        size(arena.take(1, in.columns)),
        terms(arena.take(2, in.columns)),
        totals(arena.take(2, in.columns)),
        sites(arena, in) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    const Table<T> factor_variance = in.factor_columns(prediction.variances.expected);
    pass.in_order(FSV_EACH_COLUMN(in.columns, square_loadings),
                  Combine<T>{systematic, factor_variance, second_moments},
                  FSV_EACH_COLUMN(in.columns, measure), Total<T>{totals, terms},
                  FSV_EACH_COLUMN(in.columns, widen));
  }

  template <class At>
  FSV_INLINE void square_loadings(At at) const {
    const Belief<T>& belief = prediction.belief;
    for (Index k = 0; k < in.factors; ++k) {
      at.set(second_moments, k, square(at(belief.loadings, k)) + at(belief.loading_variance, k));
    }
  }

  template <class At>
  FSV_INLINE void measure(At at) const {
    const auto variance = at(prediction.variances.expected) + at(systematic);
    const auto z = keep(square(at(in.returns)) / variance);
    at.set(size, z);
    at.set(terms, kLogSize, log1p(z));
    at.set(terms, kCount, at.constant(in.seen) * at.constant(in.is_asset));
  }

  // The shift stays at 0.
  template <class At>
  FSV_INLINE void widen(At at) const {
    const auto typical = exp(at(totals, kLogSize) / (at.constant(totals, kCount) + T(1)));
    const auto widening = T(1) + at(size) / (T(kWild) * typical);
    at.set(sites.variance, at(prediction.variances.expected) * widening);
  }
};

// With A the coefficients over their sites' sds, the factors have the precision A A' and the
// covariance R'R. Z = R A has orthonormal rows, so the weighted returns' fit is their projection.
template <class T>
struct Round {
  const Inputs<T>& in;
  const Prediction<T>& prediction;
  const Sites<T>& sites;
  Matrix<T> site_sd, weighted_returns, weighted, root, whitened, whitened_factors, fitted;
  Matrix<T> leverage;  // the share of a site's variance that the factors' uncertainty makes up
  Matrix<T> factor_mean, factor_variance, factor_square;
  Matrix<T> residual, residual_square;  // E u and E u^2
  Matrix<T> loading_noise;              // what the loadings' uncertainty adds to the variance of u
  Matrix<T> own_terms;                  // the score and the information of each log-variance
  Matrix<T> terms, totals;              // the same of g
  Sites<T> next;

  static constexpr Index kScore = 0, kInformation = 1;

  FSV_INLINE Round(Arena<T>& arena, const Inputs<T>& inputs, const Prediction<T>& predicted,
                   const Sites<T>& given)
      : in(inputs),
        prediction(predicted),
        sites(given),
        site_sd(arena.take(1, in.columns)),
        weighted_returns(arena.take(1, in.columns)),
        weighted(arena.take(in.factors, in.columns)),
        root(arena.take(in.factors, in.factors)),
        whitened(arena.take(in.factors, in.columns)),
        whitened_factors(arena.take(1, in.factors)),
        fitted(arena.take(1, in.columns)),
        leverage(arena.take(1, in.columns)),
        factor_mean(arena.take(1, in.factors)),
        factor_variance(arena.take(1, in.factors)),
        factor_square(arena.take(1, in.factors)),
        residual(arena.take(1, in.columns)),
        residual_square(arena.take(1, in.columns)),
        loading_noise(arena.take(1, in.columns)),
        own_terms(arena.take(2, in.columns)),
        terms(arena.take(2, in.columns)),
        totals(arena.take(2, in.columns)),
        next(arena, in) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    const Table<T> projection = table_of(whitened_factors);
    const Matrix<T> loading_variance = prediction.belief.loading_variance;
    pass.in_order(FSV_EACH_COLUMN(in.columns, weigh),  //
                  InverseRoot<T>{root, weighted, in.work},
                  Combine<T>{whitened, table_of(root, Triangle::kLower), weighted},
                  Multiply<T>{projection.transposed(), whitened, weighted_returns},
                  Combine<T>{fitted, projection, whitened},  //
                  SumSquares<T>{leverage, whitened},         //
                  Combine<T>{factor_mean, projection, root},
                  SumSquares<T>{factor_variance, root},  //
                  FSV_EACH_COLUMN(in.factors, square_factors),
                  Combine<T>{loading_noise, table_of(factor_square), loading_variance},
                  FSV_EACH_COLUMN(in.columns, find_residuals),  //
                  Total<T>{totals, terms},                      //
                  FSV_EACH_COLUMN(in.columns, move_sites));
  }

  template <class At>
  FSV_INLINE void weigh(At at) const {
    const auto sd = keep(sqrt(at(sites.variance)));
    const auto weight = keep(at.constant(in.seen) / sd);
    at.set(site_sd, sd);
    at.set(weighted_returns, weight * at(in.returns));
    for (Index k = 0; k < in.factors; ++k) {
      at.set(weighted, k, weight * at(prediction.coefficients, k));
    }
  }

  template <class At>
  FSV_INLINE void square_factors(At at) const {
    at.set(factor_square, square(at(factor_mean)) + at(factor_variance));
  }

  // `share` is the slope of the log of u's whole variance in its log-variance h.
  template <class At>
  FSV_INLINE void find_residuals(At at) const {
    const auto mean = keep((at(weighted_returns) - at(fitted)) * at(site_sd));
    const auto second = keep(square(mean) + at(leverage) * at(sites.variance));
    at.set(residual, mean);
    at.set(residual_square, second);

    const auto nu = at(prediction.variances.nu);
    const auto own = keep(prediction.variances.shifted(at, at(sites.shift)));
    const auto moving = at.constant(in.seen) * (own - T(kLeastVariance));
    const auto share = keep(moving / (own + at(loading_noise)));
    const auto site = site_variance(nu, second, own, at(loading_noise));
    const auto score = keep(share * variance_score(second, at(sites.variance), site));
    const auto information = keep(variance_information(nu) * square(share * unexplained(at)));
    const auto c = at(in.parameters, kCommonLoading);
    at.set(own_terms, kScore, score);
    at.set(own_terms, kInformation, information);
    at.set(terms, kScore, c * score);
    at.set(terms, kInformation, square(c) * information);
  }

  // A step up is taken as its log1p, which is what EM would do, so that a wild day cannot
  // overshoot.
  template <class At>
  FSV_INLINE void move_sites(At at) const {
    const auto prior = at(prediction.variances.common, Variances<T>::kVariance);
    const auto slope = at(totals, kScore) * prior - at(sites.shift);
    const auto step = keep(slope / (at(totals, kInformation) * prior + T(1)));
    const auto tempered = where(value_of(step) > T(0), log1p(no_less_than(step, T(0))), step);
    const auto shift = keep(at(sites.shift) + tempered);
    at.set(next.shift, shift);

    const auto nu = at(prediction.variances.nu);
    const auto own = keep(prediction.variances.shifted(at, shift));
    at.set(next.variance, site_variance(nu, at(residual_square), own, at(loading_noise)));
  }

  template <class At>
  FSV_INLINE auto unexplained(At at) const {
    return no_less_than(T(1) - at(leverage), T(0));
  }
};

}  // namespace fsv::dynamic
