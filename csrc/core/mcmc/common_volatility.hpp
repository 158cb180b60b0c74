// Draws g, the log-variance that all residuals share, and its phi and sigma. One chain, in double.
//
// Given the residuals' own log-variances h, the returns pin g down. Given the sums h + g, it is a
// Gaussian. Each of those draws is slow where the other is quick, so both are made.
//
// A GPU's threads split the days of the passes over every cell. The leader makes all the draws.
#pragma once

#include "core/mcmc/chains.hpp"
#include "core/mcmc/priors.hpp"

namespace fsv {

template <class T>
struct CommonVolatilityStep : Chains<T>, ScalarKernel, TeamKernel {
  const T *priors, *settings;
  T *parameters, *log_variance, *residuals;
  const double* own_priors;  // (kParameters, kPriorTerms)
  const double* own_settings;
  bool on_spread;          // whether the prior of its sigma is on the stationary sd
  double* own_parameters;  // (chains, kParameters)
  double* work;            // (chains, kArrays, days)

  static constexpr Index kArrays = 6;
  FSV_INLINE Index tasks(Index) const { return this->chains; }
  FSV_INLINE int members() const { return team_size(blocks(this->days, kItemsPerMember)); }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V, class Team>
  FSV_INLINE void run(Index chain, T*, const Team& team) const;
};

template <class T, class Team>
class CommonVolatilityUpdate {
 public:
  FSV_INLINE CommonVolatilityUpdate(const CommonVolatilityStep<T>& step, Index chain,
                                    const Team& team)
      : io_(step),
        team_(team),
        part_(part_of(team, {0, step.days})),
        days_(step.days),
        stride_(step.lanes()),
        first_(chain * step.components()),
        random_(step.key(step.kCommonVolatility), step.first_chain + chain),
        own_(step.own_parameters + chain * kParameters),
        d_{0, own_[kPhi], own_[kSigma], 0, step.own_settings[kInitialVariance]},
        g_(step.work + chain * step.kArrays * days_),
        drawn_(g_ + days_),
        count_(drawn_ + days_),
        squares_(count_ + days_),
        cross_(squares_ + days_),
        spare_(cross_ + days_) {}

  FSV_CALLED void run() {
    if (!(d_.sigma > 0)) return;
    summarise();
    as_leader([&]() FSV_LAMBDA {
      for (int round = 0; round < 2; ++round) draw_days();
      for (int round = 0; round < 2; ++round) rescale();
      for (Index t = 0; t < days_; ++t) drawn_[t] = g_[t];
    });
    trade_paths();
    as_leader([&]() FSV_LAMBDA {
      trade_level();
      draw_parameters();
      own_[kPhi] = d_.phi;
      own_[kSigma] = d_.sigma;
    });
    for (Index t = part_.first; t < part_.end; ++t) {
      const Index row = t * stride_ + first_;
      const T unit = T(std::exp((io_.common_log_variance[row] - g_[t]) / 2));
      const T trade = T(g_[t] - drawn_[t]);
      for (Index i = row; i < row + io_.assets; ++i) {
        io_.common_log_variance[i] = T(g_[t]);
        io_.residuals[i] *= unit;
        io_.log_variance[i] -= trade;
      }
    }
  }

 private:
  template <class Work>
  FSV_INLINE void as_leader(Work work) {
    team_.sync();
    if (team_.rank == 0) work();
    team_.sync();
  }

  FSV_INLINE double parameter(int row, Index i) const {
    return io_.parameters[row * stride_ + first_ + i];
  }
  FSV_INLINE bool accept(double log_ratio) { return random_.uniform() < acceptance(log_ratio); }

  FSV_INLINE ScalarPrior<double> prior(int row) const {
    ScalarPrior<double> result;
    result.load(Block<double>(0, 1), io_.own_priors + row * kPriorTerms, 1);
    return result;
  }

  FSV_INLINE double spread_term(double phi, double sigma) const {
    return io_.on_spread ? spread_correction(prior(kSigma), phi, sigma) : 0;
  }

  // A cell's offset grows as exp(g / 2) and its weight as exp(-g), so three sums describe a day.
  FSV_CALLED void summarise() {
    for (Index t = part_.first; t < part_.end; ++t) {
      const Index row = t * stride_ + first_;
      double count = 0, squares = 0, cross = 0;
      for (Index i = row; i < row + io_.assets; ++i) {
        const double z = io_.residuals[i], w = io_.weight[i];
        if (z == z) {
          count += 1;
          squares += w * z * z;
          cross += w * z * io_.offset[i];
        }
      }
      g_[t] = io_.common_log_variance[row];
      const double growth = std::exp(g_[t]);
      count_[t] = count;
      squares_[t] = squares * growth * growth;
      cross_[t] = cross * growth;
    }
  }

  FSV_INLINE double log_likelihood(Index t, double g) const {
    const double root = std::exp(-g / 2);
    return root * (cross_[t] - root * squares_[t] / 2) - count_[t] * g / 2;
  }

  // Each day given its neighbours, proposed from near the mode.
  FSV_CALLED void draw_days() {
    const double inverse = 1 / square(d_.sigma);
    for (Index t = 0; t < days_; ++t) {
      double precision = t ? inverse : 1 / d_.first_variance();
      double shift = t ? inverse * d_.phi * g_[t - 1] : 0;
      if (t + 1 < days_) {
        precision += inverse * square(d_.phi);
        shift += inverse * d_.phi * g_[t + 1];
      }
      const double guess = std::log((squares_[t] + 1) / (count_[t] + 1));
      double mode = (shift + count_[t] / 2 * guess) / (precision + count_[t] / 2), bend = 0;
      for (int round = 0; round < 3; ++round) {
        const double root = std::exp(-mode / 2), k = squares_[t] * root * root / 2;
        bend = precision + std::fmax(k - cross_[t] * root / 4, k / 2);
        mode += (shift - precision * mode + k - (cross_[t] * root + count_[t]) / 2) / bend;
      }
      // A logistic's tails are heavier than the target's, so no day can stick.
      const double scale = 0.6 / std::sqrt(bend), u = random_.uniform();
      const double tried = mode + scale * std::log(u / (1 - u));
      const auto log_weight = [&](double g) FSV_LAMBDA {
        const double gap = std::fabs(g - mode) / scale;
        return log_likelihood(t, g) + g * (shift - precision * g / 2) + gap +
               2 * std::log1p(std::exp(-gap));
      };
      if (accept(log_weight(tried) - log_weight(g_[t]))) g_[t] = tried;
    }
  }

  // sigma, with g / sigma held.
  FSV_CALLED void rescale() {
    const ScalarPrior<double> law = prior(kSigma);
    if (!law.free() || d_.initial_variance >= 0) return;
    const double size =
        3 * std::pow(10.0, 1.5 * random_.uniform()) / std::sqrt(double(days_ * io_.assets));
    const double sigma = law.step(d_.sigma, size * random_.normal()), ratio = sigma / d_.sigma;
    double log_ratio = law.log_density_of_x(sigma) - law.log_density_of_x(d_.sigma);
    log_ratio += spread_term(d_.phi, sigma) - spread_term(d_.phi, d_.sigma);
    for (Index t = 0; t < days_; ++t) {
      log_ratio += log_likelihood(t, ratio * g_[t]) - log_likelihood(t, g_[t]);
    }
    if (!accept(log_ratio)) return;
    d_.sigma = sigma;
    for (Index t = 0; t < days_; ++t) g_[t] *= ratio;
  }

  // Adds a path x to g and takes it from every h. Its precision is tridiagonal.
  FSV_CALLED void trade_paths() {
    double *const shift = count_, *const diagonal = squares_, *const below = cross_;
    for (Index i = 0; i < io_.assets; ++i) {
      if (!(parameter(kSigma, i) > 0)) return;
    }
    for (Index t = part_.first; t < part_.end; ++t) {
      shift[t] = diagonal[t] = below[t] = 0;
      spare_[t] = std::exp(io_.common_log_variance[t * stride_ + first_] - g_[t] / 2);
    }
    as_leader([&]() FSV_LAMBDA {
      diagonal[0] = 1 / d_.first_variance();
      shift[0] = -g_[0] * diagonal[0];
      for (Index t = 0; t + 1 < days_; ++t) {
        add_transition(t, d_.phi, 1 / square(d_.sigma), d_.phi * g_[t] - g_[t + 1]);
      }
    });
    // A member also adds to its neighbour's first day, so neighbours take turns.
    if (team_.rank % 2 == 0) add_own_paths();
    team_.sync();
    if (team_.rank % 2 == 1) add_own_paths();
    as_leader([&]() FSV_LAMBDA {
      for (Index t = 1; t < days_; ++t) {
        const double gain = below[t - 1] / diagonal[t - 1];
        diagonal[t] -= gain * below[t - 1];
        shift[t] -= gain * shift[t - 1];
      }
      double x = 0;
      for (Index t = days_ - 1; t >= 0; --t) {
        x = (shift[t] - below[t] * x + std::sqrt(diagonal[t]) * random_.normal()) / diagonal[t];
        g_[t] += x;
      }
    });
  }

  // Adds the density of error - (x_{t+1} - phi x_t) to that of the traded path.
  FSV_INLINE void add_transition(Index t, double phi, double precision, double error) const {
    double *const shift = count_, *const diagonal = squares_, *const below = cross_;
    shift[t + 1] += precision * error;
    shift[t] -= precision * phi * error;
    diagonal[t + 1] += precision;
    diagonal[t] += precision * phi * phi;
    below[t] -= precision * phi;
  }

  // Adds the density of each residual's own log-variance, on the member's days.
  FSV_CALLED void add_own_paths() const {
    double *const shift = count_, *const diagonal = squares_;
    const Index end = smaller(part_.end, days_ - 1);
    for (Index i = 0; i < io_.assets; ++i) {
      const Dynamics<double> d{parameter(kMu, i), parameter(kPhi, i), parameter(kSigma, i),
                               parameter(kRho, i),
                               io_.settings[kInitialVariance * stride_ + first_ + i]};
      const T* h = io_.log_variance + first_ + i;
      const double rest = 1 - d.rho * d.rho, precision = 1 / square(d.sigma);
      const double precision_given_return = precision / rest;
      if (team_.rank == 0) {
        diagonal[0] += 1 / d.first_variance();
        shift[0] += (h[0] - d.mu) / d.first_variance();
      }
      for (Index t = part_.first; t < end; ++t) {
        const Index cell = t * stride_ + first_ + i;
        const double shock = innovation<double>(h[t * stride_], h[(t + 1) * stride_], d.mu, d.phi);
        if (d.rho == 0 || io_.residuals[cell] != io_.residuals[cell]) {
          add_transition(t, d.phi, precision, shock);
          continue;
        }
        // epsilon less rho eta, under the new g.
        const double own = (io_.residuals[cell] * spare_[t] - io_.offset[cell]) *
                           std::sqrt(io_.weight[cell] * rest);
        add_transition(t, d.phi, precision_given_return, rest * shock - d.sigma * d.rho * own);
      }
    }
  }

  // Adds a number to g, and takes it from every h and mu.
  FSV_CALLED void trade_level() {
    const double gain = (1 - d_.phi) / square(d_.sigma);
    double precision = 1 / d_.first_variance(), shift = -g_[0] * precision;
    for (Index t = 0; t + 1 < days_; ++t) {
      precision += gain * (1 - d_.phi);
      shift -= gain * (g_[t + 1] - d_.phi * g_[t]);
    }
    const double x = (shift + std::sqrt(precision) * random_.normal()) / precision;
    double log_ratio = 0;
    for (Index i = 0; i < io_.assets; ++i) {
      ScalarPrior<T> law;
      law.load(Block<T>(first_ + i, stride_), io_.priors, stride_);
      if (!law.free()) return;
      const T mu = T(parameter(kMu, i)) + io_.settings[kUnit * stride_ + first_ + i];
      log_ratio += law.log_density(T(mu - x)) - law.log_density(mu);
    }
    if (!accept(log_ratio)) return;
    for (Index t = 0; t < days_; ++t) g_[t] += x;
    for (Index i = 0; i < io_.assets; ++i) io_.parameters[kMu * stride_ + first_ + i] -= T(x);
  }

  // Given g.
  FSV_CALLED void draw_parameters() {
    double before = 0, after = 0, cross = 0;
    for (Index t = 0; t + 1 < days_; ++t) {
      before += square(g_[t]);
      after += square(g_[t + 1]);
      cross += g_[t] * g_[t + 1];
    }
    const ScalarPrior<double> phi = prior(kPhi), sigma = prior(kSigma);
    const auto log_density = [&](const Dynamics<double>& d) FSV_LAMBDA {
      const double errors = after - d.phi * (2 * cross - d.phi * before), v = d.first_variance();
      return phi.log_density_of_x(d.phi) + sigma.log_density_of_x(d.sigma) +
             spread_term(d.phi, d.sigma) - (days_ - 1) * std::log(d.sigma) -
             (errors / square(d.sigma) + square(g_[0]) / v + std::log(v)) / 2;
    };
    for (int round = 0; round < 20; ++round) {
      Dynamics<double> to = d_;
      const double distance =
          std::pow(20.0, random_.uniform()) * random_.normal() / std::sqrt(double(days_));
      if (round % 2) to.phi = phi.step(d_.phi, distance);
      if (round % 2 == 0) to.sigma = sigma.step(d_.sigma, distance / 2);
      if (accept(log_density(to) - log_density(d_))) d_ = to;
    }
  }

  const CommonVolatilityStep<T>& io_;
  const Team& team_;
  const Part part_;
  const Index days_, stride_, first_;
  ScalarStream random_;
  double* const own_;
  Dynamics<double> d_;
  double *const g_, *const drawn_;  // now, and before the trades
  double *const count_, *const squares_, *const cross_, *const spare_;
};

template <class T>
template <class V, class Team>
FSV_INLINE void CommonVolatilityStep<T>::run(Index chain, T*, const Team& team) const {
  CommonVolatilityUpdate<T, Team>(*this, chain, team).run();
}

}  // namespace fsv
