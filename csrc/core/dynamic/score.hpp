// The log density of the day's returns under the prediction.
//
// Given the factors and g, the columns are independent. So those K + 1 numbers are drawn around the
// last round's result, and the weights are averaged. The average is unbiased for a true density,
// and its log errs low. The noise is an input, so the estimate is smooth in the parameters.
#pragma once

#include "core/dynamic/factors.hpp"

namespace fsv::dynamic {

// Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(pi (nu - 2))), to 1e-10. With x = nu / 2 raised by 5,
// the ratio of gammas is sqrt(x) exp(-1 / (8 x) + 1 / (192 x^3) - ...).
template <class T, class Nu, class Inverse>
FSV_INLINE auto student_constant(const Nu& nu, const Inverse& inverse_x) {
  const auto r = square(inverse_x);
  const auto series = T(-1. / 8) + r * (T(1. / 192) + r * (T(-1. / 640) + r * T(17. / 14336)));
  const auto step = [&nu](T odd) FSV_LAMBDA { return T(1) - T(1) / (nu + odd); };
  const auto lowering = step(1) * step(3) * step(5) * step(7) * step(9);
  const auto root = sqrt(inverse_x * (nu - T(2)) * T(3.14159265358979324));
  return exp(inverse_x * series) * lowering / root;
}

// The log of the mean weight, and the weights' effective number. `terms` has the sum over the
// columns for each draw. This adds the terms of the proposal's density that are not among those.
template <class T>
struct MeanWeight {
  Matrix<T> result, shares, terms, noise, root;

  static constexpr Index kLogDensity = 0, kEffectiveDraws = 1;

  template <class V, class Team>
  FSV_CALLED void run(const Forward<V, Team>& pass) const {
    if (pass.team.rank == 0) average();
    pass.team.sync();
  }

  template <class V, class Team>
  FSV_CALLED void run(const Backward<V, Team>& pass) const {
    if (pass.team.rank == 0) {
      const T given = pass.adjoint(result)[0][kLogDensity];
      for (Index j = 0; j < terms.rows; ++j) pass.adjoint(terms)[j][0] += given * shares[0][j];
      for (Index k = 0; k < root.rows; ++k) pass.adjoint(root)[k][k] += given / root[k][k];
    }
    pass.team.sync();
  }

  FSV_INLINE void average() const {
    const Index draws = terms.rows;
    T* share = shares[0];
    T largest = 0;
    for (Index j = 0; j < draws; ++j) {
      share[j] = terms[j][0];
      for (Index k = 0; k <= root.rows; ++k) share[j] += square(noise[j][k]) / 2;
      largest = j ? at_least(largest, share[j]) : share[j];
    }
    T total = 0;
    for (Index j = 0; j < draws; ++j) total += share[j] = exp(share[j] - largest);
    T squares = 0;
    for (Index j = 0; j < draws; ++j) squares += square(share[j] /= total);
    T log_volume = 0;
    for (Index k = 0; k < root.rows; ++k) log_volume += log(root[k][k]) + T(kLogTwoPi / 2);
    result[0][kLogDensity] = largest + log(total / T(draws)) + log_volume;
    result[0][kEffectiveDraws] = 1 / squares;
  }
};

// A draw has g = its mode + d, with d = sd e_K, and f = its mean + kWidening exp(d / 2) R'e.
template <class T>
struct Score {
  const Inputs<T>& in;
  const Prediction<T>& prediction;
  const Round<T>& round;
  Index draws;
  Matrix<T> noise;
  Matrix<T> offset, stretch, constant;  // of the skew t
  Matrix<T> common_sd, spread;          // of the proposal
  Matrix<T> factor_steps, fit_steps, factor_squares, loading_noise, terms, totals, shares, result;

  static constexpr double kWidening = 1.08;

  FSV_INLINE Score(Arena<T>& arena, const Round<T>& last_round, Index draw_count)
      : in(last_round.in),
        prediction(last_round.prediction),
        round(last_round),
        draws(draw_count),
        noise(arena.take(draws, in.factors + 1)),
        offset(arena.take(1, in.columns)),
        stretch(arena.take(1, in.columns)),
        constant(arena.take(1, in.columns)),
        common_sd(arena.take(1, in.columns)),
        spread(arena.take(draws, in.columns)),
        factor_steps(arena.take(draws, in.factors)),
        fit_steps(arena.take(draws, in.columns)),
        factor_squares(arena.take(draws, in.factors)),
        loading_noise(arena.take(draws, in.columns)),
        terms(arena.take(draws, in.columns)),
        totals(arena.take(draws, 1)),
        shares(arena.take(1, draws)),
        result(arena.take(1, 2)) {}

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    const Matrix<T> loading_variance = prediction.belief.loading_variance;
    pass.in_order(FSV_EACH_COLUMN(in.columns, prepare),
                  Combine<T>{factor_steps, table_of(noise), round.root},
                  Combine<T>{fit_steps, table_of(noise), round.whitened},
                  FSV_EACH_COLUMN(in.factors, draw_factors),
                  Combine<T>{loading_noise, table_of(factor_squares), loading_variance},
                  FSV_EACH_COLUMN(in.columns, weigh_draws),  //
                  Total<T>{totals, terms},                   //
                  MeanWeight<T>{result, shares, totals, noise, round.root});
  }

  // Hansen's (1994) skew t has the density b c (1 + x^2 / (nu - 2))^(-(nu + 1) / 2), where x is
  // b u + a over 1 - skew on the left, or over 1 + skew on the right.
  template <class At>
  FSV_INLINE void prepare(At at) const {
    const auto nu = at(prediction.variances.nu);
    const auto skew = at(in.parameters, kSkew);
    const auto inverse_x = keep(T(2) / (nu + T(10)));
    const auto c = keep(student_constant<T>(nu, inverse_x));
    const auto a = keep(T(4) * skew * c * (nu - T(2)) / (nu - T(1)));
    const auto b = keep(sqrt(T(1) + T(3) * square(skew) - square(a)));
    at.set(offset, a);
    at.set(stretch, b);

    const auto prior = at(prediction.variances.common, Variances<T>::kVariance);
    const auto curvature = at(round.totals, Round<T>::kInformation);
    const auto narrowing = keep(T(kWidening) / sqrt(T(1) + prior * curvature));
    const auto sd = keep(narrowing * sqrt(prior));
    const auto of_proposal = log(narrowing) + T(in.factors) * log(T(kWidening));
    at.set(common_sd, sd);
    at.set(constant, at.constant(in.seen) * log(b * c) + at.constant(in.is_common) * of_proposal);
    for (Index j = 0; j < draws; ++j) {
      at.set(spread, j, T(kWidening) * exp(sd * (noise[j][in.factors] / 2)));
    }
  }

  template <class At>
  FSV_INLINE void draw_factors(At at) const {
    for (Index j = 0; j < draws; ++j) {
      const auto factor = at(round.factor_mean) + at(spread, j) * at(factor_steps, j);
      at.set(factor_squares, j, square(factor));
    }
  }

  // The common column holds the terms of g: its prior, and its effect on the factors' spread.
  template <class At>
  FSV_INLINE void weigh_draws(At at) const {
    const Variances<T>& variances = prediction.variances;
    const auto nu = at(variances.nu);
    const auto skew = at(in.parameters, kSkew);
    const auto power = keep(T(0.5) * (nu + T(1)));
    const auto left = keep(T(1) / ((nu - T(2)) * square(T(1) - skew)));
    const auto right = keep(T(1) / ((nu - T(2)) * square(T(1) + skew)));
    const auto half_precision = keep(T(0.5) / at(variances.common, Variances<T>::kVariance));
    for (Index j = 0; j < draws; ++j) {
      const auto step = keep(at(common_sd) * noise[j][in.factors]);
      const auto shift = keep(at(round.next.shift) + step);
      const auto of_common = T(0.5) * T(in.factors) * step - square(shift) * half_precision;

      const auto u = at(round.residual) - at(spread, j) * at(round.site_sd) * at(fit_steps, j);
      const auto variance = keep(variances.shifted(at, shift) + at(loading_noise, j));
      const auto x = keep(at(stretch) * u / sqrt(variance) + at(offset));
      const auto side = where(value_of(x) < T(0), left, right);
      const auto surprise = T(0.5) * log(variance) + power * log1p(square(x) * side);
      at.set(
          terms, j,
          at(constant) - at.constant(in.seen) * surprise + at.constant(in.is_common) * of_common);
    }
  }
};

}  // namespace fsv::dynamic
