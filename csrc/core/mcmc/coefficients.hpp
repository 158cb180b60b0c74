// Updates a chain's loadings and mean coefficients from the sums of `GramStep`, in double.
//
// Drawing them given the factors is slow to mix along the directions in which loadings and factors
// can change together and leave the fit alone. So the draw is followed by moves along each of
// those (generalised Gibbs steps; Liu and Sabatti, 2000). The factors are never rewritten: they are
// `basis` times the regressors as drawn, and the moves change `basis`.
//
// A GPU's threads take the components in turn, and every one makes the same draws of the moves.
#pragma once

#include "core/base/gig.hpp"
#include "core/mcmc/priors.hpp"
#include "core/mcmc/regression.hpp"

namespace fsv {

// The normal-gamma prior: loading ~ N(0, v), v ~ Gamma(a, rate a g / 2), g ~ Gamma(c, rate d).
struct NormalGamma {
  enum { kNone, kByRow, kByColumn };
  int by;
  double a, c, d;
};

// From factor `first` on, a column's loadings are N(0, v) with one v ~ InverseGamma(shape, rate).
struct FactorScales {
  Index first;
  double shape, rate;
};

template <class T>
struct CoefficientStep : Chains<T>, ScalarKernel, TeamKernel {
  NormalGamma shrinkage;
  FactorScales scales;
  Index rounds;
  const T *gram, *parameters, *settings;
  T* log_variance;
  T* design;                      // (chains, components, width): a copy of the coefficients
  const double* free;             // (components, width): 1 or 0
  const double* prior_precision;  // (assets, means, means), for the columns after the factors
  const double* prior_shift;      // (assets, width): prior precision times prior mean
  const double* unit;             // (assets, factors): times a loading, what its prior is on
  double* coefficients;           // (chains, components, width)
  double* loading_precision;      // (chains, assets, factors)
  double* work;                   // (chains, work_size)

  FSV_INLINE Index work_size() const {
    return (this->components() + 2 * this->width() + 1) * this->width();
  }
  FSV_INLINE Index tasks(Index) const { return this->chains; }
  FSV_INLINE int members() const { return team_size(this->components()); }
  // The leader solves its regressions in `work`, and each other member in this many doubles.
  FSV_INLINE Index own_size() const { return (this->width() + 1) * this->width(); }
  FSV_INLINE Index scratch() const { return members() * own_size() * (8 / sizeof(T)); }

  template <class V, class Team>
  FSV_INLINE void run(Index chain, T* memory, const Team& team) const;
};

template <class T, class Team>
class CoefficientUpdate {
 public:
  FSV_INLINE CoefficientUpdate(const CoefficientStep<T>& step, Index chain, double* memory,
                               const Team& team)
      : io_(step),
        team_(team),
        chain_(chain),
        count_(step.components()),
        width_(step.width()),
        random_(step.key(step.kCoefficients), step.first_chain + chain),
        rows_(step.coefficients + chain * count_ * width_),
        precision_(step.loading_precision + chain * step.assets * step.factors),
        effective_(step.work + chain * step.work_size()),
        basis_(effective_ + count_ * width_),
        matrix_(team.rank ? memory + team.rank * step.own_size() : basis_ + width_ * width_),
        vector_(matrix_ + width_ * width_) {}

  FSV_INLINE void run() {
    for (Index i = 0; i < io_.assets; ++i) i % team_.size == team_.rank ? draw_row(i) : skip_row(i);
    team_.sync();
    for (Index j = team_.rank; j < count_ * width_; j += team_.size) effective_[j] = rows_[j];
    for (Index j = team_.rank; j < width_ * width_; j += team_.size) {
      basis_[j] = j / width_ == j % width_;
    }
    team_.sync();
    for (Index round = 0; round < io_.rounds; ++round) {
      for (Index k = io_.observed; k < io_.factors; ++k) {
        for (Index l = 0; l < io_.shared; ++l) {
          if (l != k) shear(k, l);
        }
        rescale(k, /*deep=*/false);
      }
    }
    // Last, because the factors' weights and offsets are out of date once their paths move.
    for (Index k = io_.observed; k < io_.factors; ++k) rescale(k, /*deep=*/true);
    for (Index k = io_.scales.first; k < io_.factors; ++k) draw_scale(k);
    team_.sync();
    if (io_.shrinkage.by != NormalGamma::kNone && team_.rank == 0) shrink();
    for (Index j = team_.rank; j < count_ * width_; j += team_.size) {
      io_.design[chain_ * count_ * width_ + j] = T(rows_[j]);
      io_.effective[j % width_ * io_.lanes() + lane(j / width_)] = T(effective_[j]);
    }
  }

 private:
  // The log density slope x - precision x^2 / 2.
  struct Quadratic {
    double slope = 0, precision = 0;
    FSV_INLINE double operator()(double x) const { return x * (slope - precision * x / 2); }
  };

  FSV_INLINE Quadratic total(const Quadratic& own) const {
    return {team_.total(own.slope), team_.total(own.precision)};
  }

  FSV_INLINE Index lane(Index i) const { return chain_ * count_ + i; }
  FSV_INLINE bool free(Index i, Index j) const { return io_.free[i * width_ + j] > 0; }
  FSV_INLINE double& at(Index i, Index j) const { return rows_[i * width_ + j]; }

  FSV_INLINE double gram(Index i, Index j, Index l) const {
    const Index entry = j < l ? GramStep<T>::row_start(l) + j : GramStep<T>::row_start(j) + l;
    return io_.gram[entry * io_.lanes() + lane(i)];
  }
  FSV_INLINE double cross(Index i, Index j) const {
    return io_.gram[(GramStep<T>::row_start(j + 1) - 1) * io_.lanes() + lane(i)];
  }

  FSV_INLINE double prior_precision(Index i, Index j, Index l) const {
    const Index K = io_.factors, means = width_ - K;
    if (j < K || l < K) return j == l ? precision_[i * K + j] : 0;
    return io_.prior_precision[(i * means + j - K) * means + l - K];
  }

  // A Gaussian regression, on the entries that are free.
  FSV_CALLED void draw_row(Index i) {
    for (Index j = 0; j < width_; ++j) {
      if (!free(i, j)) continue;
      double* lower = matrix_ + j * width_;
      double sum = cross(i, j) + io_.prior_shift[i * width_ + j];
      for (Index l = 0; l < width_; ++l) {
        if (!free(i, l)) {
          sum -= gram(i, j, l) * at(i, l);
          lower[l] = 0;
        } else if (l <= j) {
          const double entry = gram(i, j, l) + prior_precision(i, j, l);
          double rest = entry;
          for (Index m = 0; m < l; ++m) rest -= lower[m] * matrix_[l * width_ + m];
          lower[l] =
              l < j ? rest / matrix_[l * width_ + l] : std::sqrt(std::fmax(rest, 1e-15 * entry));
          if (l < j) sum -= lower[l] * vector_[l];
        }
      }
      vector_[j] = sum / lower[j];
    }
    for (Index j = width_ - 1; j >= 0; --j) {
      if (!free(i, j)) continue;
      double sum = vector_[j] + random_.normal();
      for (Index l = j + 1; l < width_; ++l) {
        if (free(i, l)) sum -= matrix_[l * width_ + j] * at(i, l);
      }
      at(i, j) = sum / matrix_[j * width_ + j];
    }
  }

  // Passes over the noise with which another member draws the row.
  FSV_INLINE void skip_row(Index i) {
    for (Index j = 0; j < width_; ++j) random_.reserve(free(i, j));
  }

  // Factor k is about to gain x times regressor l. A component whose coefficient on l is free
  // makes up for that. This is the log-likelihood in x of the others, among the member's own
  // of the first `count`.
  FSV_CALLED Quadratic misfit(Index k, Index l, Index count) const {
    const double* direction = basis_ + l * width_;
    Quadratic result;
    for (Index i = team_.rank; i < count; i += team_.size) {
      if (free(i, l) || at(i, k) == 0) continue;
      for (Index j = 0; j < io_.shared; ++j) {
        double score = cross(i, j), bend = 0;
        for (Index m = 0; m < width_; ++m) {
          score -= gram(i, j, m) * effective_[i * width_ + m];
          bend += gram(i, j, m) * direction[m];
        }
        result.slope += at(i, k) * direction[j] * score;
        result.precision += at(i, k) * at(i, k) * direction[j] * bend;
      }
    }
    return result;
  }

  // Adds x times regressor l to factor k, and gives the refit of the components that cannot follow.
  FSV_CALLED void mix(Index k, Index l, double x) {
    for (Index i = team_.rank; i < count_; i += team_.size) {
      if (free(i, l) || at(i, k) == 0) continue;
      for (Index j = 0; j < io_.shared; ++j) {
        effective_[i * width_ + j] += x * at(i, k) * basis_[l * width_ + j];
      }
    }
    team_.sync();
    for (Index j = team_.rank; j < io_.shared; j += team_.size) {
      basis_[k * width_ + j] += x * basis_[l * width_ + j];
    }
    team_.sync();
  }

  // Between two factors this rotates the loadings. With a covariate it moves the means.
  FSV_CALLED void shear(Index k, Index l) {
    Quadratic law = misfit(k, l, count_);
    const Index from = l < io_.factors ? l : io_.factors, to = l < io_.factors ? l + 1 : width_;
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (!free(i, l)) continue;
      double score = io_.prior_shift[i * width_ + l];
      for (Index j = from; j < to; ++j) score -= prior_precision(i, l, j) * at(i, j);
      law.slope -= at(i, k) * score;
      law.precision += at(i, k) * at(i, k) * prior_precision(i, l, l);
    }
    law = total(law);
    if (!(law.precision > 0)) return;
    const double x = (law.slope + std::sqrt(law.precision) * random_.normal()) / law.precision;
    mix(k, l, x);
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (free(i, l)) at(i, l) -= x * at(i, k);
    }
  }

  // The log density of factor k's path, as x is taken from it with epsilon held fixed.
  FSV_CALLED Quadratic level(Index k) const {
    const Index column = lane(io_.assets + k), stride = io_.lanes();
    const T *p = io_.parameters + column, *h = io_.log_variance + column;
    const Dynamics<double> d{p[kMu * stride], p[kPhi * stride], p[kSigma * stride],
                             p[kRho * stride], io_.settings[kInitialVariance * stride + column]};
    const double rest = 1 - d.rho * d.rho;
    double sum = 0;
    for (Index t = team_.rank; t + 1 < io_.days; t += team_.size) {
      const double shock = innovation<double>(h[t * stride], h[(t + 1) * stride], d.mu, d.phi);
      sum += rest * shock;
      if (d.rho == 0) continue;
      const T* drawn = io_.regressors + (chain_ * io_.days + t) * io_.shared;
      double f = -io_.offset[t * stride + column];
      for (Index j = 0; j < io_.shared; ++j) f += basis_[k * width_ + j] * drawn[j];
      sum -= d.sigma * d.rho * f * std::sqrt(io_.weight[t * stride + column] * rest);
    }
    const double gain = (1 - d.phi) / (d.sigma * d.sigma * rest), first = d.first_variance();
    const double first_slope = (h[0] - d.mu) / first;  // read before the others move on
    sum = team_.total(sum);
    return {gain * sum + first_slope, gain * (1 - d.phi) * (io_.days - 1) + 1 / first};
  }

  // Multiplies column k by exp(s) and divides the factor by it. The deep form also takes 2 s from
  // the factor's log-variance (Kastner, Frühwirth-Schnatter and Lopes, 2017). It integrates out
  // any scale of the column, which would hold s near 0, so `draw_scale` must follow it.
  FSV_CALLED void rescale(Index k, bool deep) {
    const Index column = lane(io_.assets + k);
    if (deep && !(io_.parameters[kSigma * io_.lanes() + column] > 0)) return;
    const Quadratic fit = total(misfit(k, k, deep ? io_.assets : count_));
    const Quadratic path = deep ? level(k) : Quadratic{};
    Quadratic prior;
    double entries = 0;
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (!free(i, k)) continue;
      prior.slope += io_.prior_shift[i * width_ + k] * at(i, k);
      prior.precision += prior_precision(i, k, k) * at(i, k) * at(i, k);
      ++entries;
    }
    prior = total(prior);
    entries = team_.total(entries);
    const double days = deep ? 0 : io_.days;
    const bool collapsed = deep && k >= io_.scales.first;
    const double squares = collapsed ? sum_of_squares(k) : 0;
    const auto log_prior = [&](double s) {
      if (!collapsed) return prior(std::exp(s));
      const double rate = io_.scales.rate + std::exp(2 * s) * squares / 2;
      return -(io_.scales.shape + entries / 2) * std::log(rate);
    };
    const auto log_density = [&](double s) {
      return (entries - days) * s + log_prior(s) + fit(std::expm1(-s)) + path(2 * s);
    };
    // A slice sampler (Neal, 2003). Its window must not depend on s.
    const double prior_count = collapsed ? std::fmin(entries, 2 * io_.scales.shape) : entries;
    const double window = 8 / std::sqrt(1 + 2 * (prior_count + days) + 4 * path.precision);
    const double height = log_density(0) + std::log(random_.uniform());
    double low = -window * random_.uniform(), high = low + window, s = 0;
    for (int attempt = 0; attempt < 60; ++attempt) {
      const double tried = low + (high - low) * random_.uniform();
      if (log_density(tried) > height) {
        s = tried;
        break;
      }
      (tried < 0 ? low : high) = tried;
    }
    mix(k, k, std::expm1(-s));
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (free(i, k)) at(i, k) *= std::exp(s);
    }
    for (Index t = team_.rank; deep && t < io_.days; t += team_.size) {
      io_.log_variance[t * io_.lanes() + column] -= T(2 * s);
    }
  }

  // Of column k's free loadings, in the units of their prior.
  FSV_CALLED double sum_of_squares(Index k) const {
    double sum = 0;
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (free(i, k)) sum += square(io_.unit[i * io_.factors + k] * at(i, k));
    }
    return team_.total(sum);
  }

  // Column k's variance v given its loadings. 1 / v is gamma.
  FSV_CALLED void draw_scale(Index k) {
    double shape = team_.rank == 0 ? io_.scales.shape : 0;
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      if (free(i, k)) shape += 0.5;
    }
    shape = team_.total(shape);
    const double rate = io_.scales.rate + sum_of_squares(k) / 2;
    const double precision = std::exp(log_gig(shape, -INFINITY, std::log(2 * rate), random_));
    for (Index i = team_.rank; i < io_.assets; i += team_.size) {
      const Index entry = i * io_.factors + k;
      precision_[entry] = square(io_.unit[entry]) * precision;
    }
  }

  // Each group's g given its variances, then its variances given g and the loadings.
  FSV_CALLED void shrink() {
    // Variances stop here, so that their loadings' squares stay within a double's range.
    constexpr double kLeastLogVariance = -550;
    const NormalGamma& prior = io_.shrinkage;
    const bool by_row = prior.by == NormalGamma::kByRow;
    const Index K = io_.factors, groups = by_row ? io_.assets : K, size = by_row ? K : io_.assets;
    for (Index group = 0; group < groups; ++group) {
      double shape = prior.c, rate = prior.d;
      for (Index j = 0; j < size; ++j) {
        const Index i = by_row ? group : j, k = by_row ? j : group;
        if (!free(i, k)) continue;
        shape += prior.a;
        rate += prior.a / 2 * square(io_.unit[i * K + k]) / precision_[i * K + k];
      }
      const double log_psi =
          std::log(prior.a) + log_gig(shape, -INFINITY, std::log(2 * rate), random_);
      for (Index j = 0; j < size; ++j) {
        const Index i = by_row ? group : j, k = by_row ? j : group;
        if (!free(i, k)) continue;
        const double unit = io_.unit[i * K + k];
        const double log_chi = 2 * std::log(std::fabs(unit * at(i, k)) + 1e-300);
        const double log_v = log_gig(prior.a - 0.5, log_chi, log_psi, random_);
        precision_[i * K + k] = unit * unit * std::exp(-std::fmax(log_v, kLeastLogVariance));
      }
    }
  }

  const CoefficientStep<T>& io_;
  const Team& team_;
  const Index chain_, count_, width_;
  ScalarStream random_;
  double *const rows_, *const precision_;
  double *const effective_, *const basis_, *const matrix_, *const vector_;
};

template <class T>
template <class V, class Team>
FSV_INLINE void CoefficientStep<T>::run(Index chain, T* memory, const Team& team) const {
  CoefficientUpdate<T, Team>(*this, chain, reinterpret_cast<double*>(memory), team).run();
}

}  // namespace fsv
