// Draws the loadings with the latent factors integrated out, an asset at a time, in double.
//
// Given the other assets, a day's factors are N(m, S), so asset i has the density
// N(y; l . m, l' S l + 1 / weight) in its loadings l. A step of Fisher scoring proposes l, and
// Metropolis-Hastings corrects it. Unlike a draw given the factors, this moves freely when an
// asset all but determines a factor. Lanes hold the days of one chain.
#pragma once

#include "core/base/team.hpp"
#include "core/mcmc/coefficients.hpp"

namespace fsv {

template <class T>
struct MarginalStep : Chains<T>, TeamKernel {
  const double *free, *prior_shift, *loading_precision;
  double* coefficients;
  T* design;

  FSV_INLINE Index latent() const { return this->factors - this->observed; }
  FSV_INLINE Index entries() const { return latent() * (latent() + 3) / 2; }
  FSV_INLINE Index tasks(Index) const { return this->chains; }
  FSV_INLINE int members() const { return team_size(this->days); }
  // A CPU vector has fewer lanes than any team has members, so the memory serves both.
  FSV_INLINE Index scratch() const {
    const Index daily = 2 * (this->components() + entries()) * padded(this->days);
    return (daily + (entries() + latent()) * members() + padded(6 * entries())) * (8 / sizeof(T));
  }

  template <class V, class Team>
  FSV_INLINE void run(Index chain, T* memory, const Team& team) const;
};

template <class T, class W, class Team>
class MarginalUpdate {
 public:
  FSV_INLINE MarginalUpdate(const MarginalStep<T>& step, Index chain, double* memory,
                            const Team& team)
      : io_(step),
        team_(team),
        chain_(chain),
        rank_(step.latent()),
        entries_(step.entries()),
        days_(padded(step.days)),
        vectors_(blocks(step.days, kWidth<W>)),
        random_(step.key(step.kMarginal), step.first_chain + chain),
        y_(memory),
        weight_(y_ + step.components() * days_),
        information_(weight_ + step.components() * days_),
        others_(information_ + entries_ * days_),
        own_{reinterpret_cast<W*>(others_ + entries_ * days_) + team.rank, team.size},
        small_(others_ + entries_ * days_ + (entries_ + rank_) * step.members()) {}

  FSV_CALLED void run() {
    read_panel();
    for (Index i = 0; i < io_.components(); ++i) add(i, row(i), 1);
    team_.sync();
    for (Index i = 0; i < io_.assets; ++i) {
      bool any_free = false;
      for (Index k = 0; k < rank_; ++k) any_free |= free(i, k);
      if (any_free) update(i);
    }
  }

 private:
  using Daily = FactorConditional<W>;

  // The log density at some loadings, and the Gaussian that scoring proposes from there. Only the
  // team's leader fills it. `sums` has the score, then the packed information.
  struct Expansion {
    Scratch<double> sums;
    FactorConditional<double> step;
    double log_density;
  };

  FSV_INLINE Index entry(Index i, Index k) const { return i * io_.width() + io_.observed + k; }
  FSV_INLINE Index first_entry() const { return chain_ * io_.components() * io_.width(); }
  FSV_INLINE double* row(Index i) const { return io_.coefficients + first_entry() + entry(i, 0); }
  FSV_INLINE bool free(Index i, Index k) const { return io_.free[entry(i, k)] > 0; }
  FSV_INLINE Scratch<W> day(double* array, Index j) const {
    return {reinterpret_cast<W*>(array) + j * entries_, 1};
  }
  FSV_INLINE W cell(const double* array, Index i, Index j) const {
    return read<W>(array + i * days_ + j * kWidth<W>);
  }

  // What the latent factors have to explain. In the padding, only their own prior holds.
  FSV_CALLED void read_panel() const {
    const Chains<T> s = io_;
    for (Index j = team_.rank; j < vectors_; j += team_.size) {
      for (Index e = 0; e < entries_; ++e) day(information_, j)[e] = W{};
      for (Index i = 0; i < s.components(); ++i) {
        const double* all = row(i) - s.observed;
        for (Index t = j * kWidth<W>; t < (j + 1) * kWidth<W>; ++t) {
          const Index at = t * s.lanes() + chain_ * s.components() + i;
          const double weight = t < s.days ? s.weight[at] : i >= s.assets;
          double y = 0;
          if (t < s.days && weight > 0) {
            const T* x = s.regressors + (chain_ * s.days + t) * s.shared;
            y = double(s.returns[at]) - s.offset[at];
            for (Index l = 0; l < s.observed; ++l) y -= all[l] * x[l];
            for (Index l = s.factors; l < s.shared; ++l) y -= all[l] * x[l];
            for (Index lag = 1; lag <= smaller(s.lags, t); ++lag) {
              y -= all[s.shared + lag - 1] * s.history[at - lag * s.lanes()];
            }
          }
          y_[i * days_ + t] = y;
          weight_[i * days_ + t] = weight;
        }
      }
    }
  }

  // Adds component i to each day's information about the factors, or takes it out.
  FSV_CALLED void add(Index i, const double* loadings, double sign) const {
    const Index rank = rank_;
    for (Index j = team_.rank; j < vectors_; j += team_.size) {
      const Scratch<W> shift = day(information_, j), precision = shift.from(rank);
      const W weight = sign * cell(weight_, i, j), y = cell(y_, i, j);
      for (Index k = 0, at = 0; k < rank; ++k) {
        const W scaled = weight * loadings[k];
        shift[k] += scaled * y;
        for (Index l = 0; l <= k; ++l) precision[at++] += scaled * loadings[l];
      }
    }
  }

  FSV_CALLED void update(Index i) {
    add(i, row(i), -1);
    for (Index j = team_.rank; j < vectors_; j += team_.size) {
      Scratch<W> memory = day(others_, j);
      for (Index e = 0; e < entries_; ++e) memory[e] = day(information_, j)[e];
      Daily(rank_, memory).invert();
    }

    Scratch<double> memory{small_, 1};
    double* const tried = &memory.take(rank_)[0];
    const Expansion from = expand(i, row(i), memory);
    if (team_.rank == 0) {
      for (Index k = 0; k < rank_; ++k) {
        tried[k] = row(i)[k] + from.step.mean[k];
        const double noise = free(i, k) ? random_.normal() : 0;
        for (Index l = 0; l <= k; ++l) tried[l] += from.step.root[Daily::at(k, l)] * noise;
      }
    }
    team_.sync();
    const Expansion to = expand(i, tried, memory);
    if (team_.rank == 0) {
      const double log_ratio = to.log_density + log_proposal(to, tried, row(i)) - from.log_density -
                               log_proposal(from, row(i), tried);
      if (random_.uniform() < acceptance(log_ratio)) {
        for (Index k = 0; k < rank_; ++k) {
          io_.design[first_entry() + entry(i, k)] = T(row(i)[k] = tried[k]);
        }
      }
    }
    team_.sync();
    add(i, row(i), 1);
  }

  FSV_CALLED Expansion expand(Index i, const double* loadings, Scratch<double>& memory) const {
    const Index rank = rank_;
    const Scratch<W> score = own_, information = own_.from(rank), lean = own_.from(entries_);
    for (Index e = 0; e < entries_; ++e) own_[e] = W{};
    W deviance{};
    for (Index j = team_.rank; j < vectors_; j += team_.size) {
      Scratch<W> place = day(others_, j);
      const Daily f(rank, place);
      // lean = S l
      W error = cell(y_, i, j), variance{};
      for (Index k = 0; k < rank; ++k) {
        W sum{};
        for (Index l = 0; l <= k; ++l) sum += f.root[f.at(k, l)] * loadings[l];
        lean[k] = W{};
        for (Index l = 0; l <= k; ++l) lean[l] += f.root[f.at(k, l)] * sum;
        variance += sum * sum;
        error -= loadings[k] * f.mean[k];
      }
      const W weight = cell(weight_, i, j), precision = weight / (1.0 + weight * variance);
      const W pull = precision * error;
      deviance += log1p(weight * variance) + pull * error;
      for (Index k = 0, at = 0; k < rank; ++k) {
        score[k] += f.mean[k] * pull + lean[k] * (pull * pull - precision);
        const W a = precision * f.mean[k], b = 2.0 * precision * precision * lean[k];
        for (Index l = 0; l <= k; ++l) information[at++] += a * f.mean[l] + b * lean[l];
      }
    }

    const Scratch<double> sums = memory.take(entries_);
    Expansion result{sums, {rank, memory}, -0.5 * team_.sum(deviance)};
    for (Index e = 0; e < entries_; ++e) {
      const double total = team_.sum(own_[e]);
      if (team_.rank == 0) sums[e] = total;
    }
    if (team_.rank > 0) return result;
    for (Index k = 0; k < rank; ++k) {
      const Index column = (chain_ * io_.assets + i) * io_.factors + io_.observed + k;
      const double precision = io_.loading_precision[column], shift = io_.prior_shift[entry(i, k)];
      if (free(i, k)) result.log_density += loadings[k] * (shift - precision * loadings[k] / 2);
      result.step.mean[k] = free(i, k) ? sums[k] + shift - precision * loadings[k] : 0;
      for (Index l = 0; l <= k; ++l) {
        double& value = sums[rank + Daily::at(k, l)];
        value = free(i, k) && free(i, l) ? value + (l == k ? precision : 0) : l == k;
        result.step.root[Daily::at(k, l)] = value;
      }
    }
    result.step.invert();
    return result;
  }

  FSV_INLINE double log_proposal(const Expansion& at, const double* from, const double* to) const {
    const auto gap = [&](Index k) FSV_LAMBDA { return to[k] - from[k] - at.step.mean[k]; };
    double sum = -at.step.log_determinant_of_root();
    for (Index k = 0; k < rank_; ++k) {
      for (Index l = 0; l <= k; ++l) {
        sum -= (l == k ? 0.5 : 1) * gap(k) * at.sums[rank_ + Daily::at(k, l)] * gap(l);
      }
    }
    return sum;
  }

  const MarginalStep<T>& io_;
  const Team& team_;
  const Index chain_, rank_, entries_, days_, vectors_;
  ScalarStream random_;
  double *const y_, *const weight_;            // (components, days)
  double *const information_, *const others_;  // (vectors, entries), as `Daily` lays them out
  const Scratch<W> own_;
  double* const small_;
};

template <class T>
template <class V, class Team>
FSV_INLINE void MarginalStep<T>::run(Index chain, T* memory, const Team& team) const {
  MarginalUpdate<T, typename Doubles<V>::type, Team>(*this, chain,
                                                     reinterpret_cast<double*>(memory), team)
      .run();
}

}  // namespace fsv
