// The likelihood under unit-variance t components, with the factors integrated out by importance
// sampling, and its adjoint. The terms that depend on nu alone are left to the caller:
//
//   log kernel(z) = -h / 2 - (nu + 1) / 2 log(1 + z^2 exp(-h) / (nu - 2))
#pragma once

#include "core/model/factors.hpp"

namespace fsv {

// Draws of each day's factors, from near their conditional. They are mirrored pairs around a
// Gaussian. A quarter are wider, to bound the weights when the conditional has heavy tails or a
// second mode. Lanes hold days.
template <class T>
struct StudentProposal : PanelByDay<T> {
  Index pairs, rounds;
  const T* nu;      // (components)
  const T* noise;   // (days, pairs, factors)
  T* factor_draws;  // (days, 2 pairs, factors)
  T* log_proposal;  // (days, 2 pairs): the log density of the mixture of both widths

  FSV_INLINE Index scratch(int members) const {
    const Index rank = this->factors;
    return 3 * this->most_own(members) + rank * (rank + 3) / 2 + 2 * pairs * (rank + 1);
  }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Panel<T> panel = *this;
    const OwnComponents<T, Team> own{panel, team};
    const Index count = own.count;
    const Block<V> lanes = lanes_of<V>(team, task, panel.days);
    const Scratch<V> y = memory.take(count), base = memory.take(count), weight = memory.take(count);
    FactorConditional<V> f(panel.factors, memory);

    own.read_days(lanes, y, base, T(0));
    // Reweighted least squares. The factor (nu + 1) / (nu + 3) takes the mean weight down to the
    // t's Fisher information, which is what sets the spread of f.
    for (Index round = 0;; ++round) {
      f.solve(own, y, round ? weight : base);
      if (round == rounds) break;
      in_groups<8>(count, [&](Index first, auto size) FSV_LAMBDA {
        V z[size.value];
        own.residuals(first, y, f.mean, z);
        for (int j = 0; j < size.value; ++j) z[j] *= z[j];
        f.add_variances(own.row(first), own.stride(), z);
        for (int j = 0; j < size.value; ++j) {
          const Index i = first + j;
          const T degrees = own.of(nu, i);
          const T gain = (degrees + 1) * ((degrees + 1) / (degrees + 3));
          weight[i] = base[i] * (gain / (degrees - 2 + base[i] * z[j]));
        }
      });
    }
    draw(team, lanes, f, memory);
  }

  template <class V, class Team>
  FSV_INLINE void draw(const Team& team, const Block<V>& lanes, const FactorConditional<V>& f,
                       Scratch<V> memory) const {
    const Index rank = this->factors, half = pairs * rank;
    const Scratch<V> drawn = memory.take(2 * half), density = memory.take(2 * pairs);
    // In many dimensions a small widening already moves all of the mass.
    const T wide = T(std::pow(2.0, 1 / std::sqrt(double(rank))));
    const T odds = T(-std::log(3.0) - rank * std::log(double(wide)));
    const V constant = T(std::log(0.75) - rank * kLogTwoPi / 2) - f.log_determinant_of_root();
    lanes.read_rows(noise, half, half, drawn);
    for (Index m = 0; m < pairs; ++m) {
      const Scratch<V> x = drawn.from(m * rank);
      const T size = m < pairs / 4 ? wide : 1;
      V length{};
      for (Index k = 0; k < rank; ++k) length += square(x[k] *= size);
      for (Index l = 0; l < rank; ++l) {
        V offset{};
        for (Index k = l; k < rank; ++k) offset += f.root[f.at(k, l)] * x[k];
        x[l] = f.mean[l] + offset;
        x[half + l] = f.mean[l] - offset;
      }
      const V gap = odds + T(0.5) * length * (1 - 1 / (wide * wide));
      density[m] = density[pairs + m] = constant - T(0.5) * length + softplus(gap);
    }
    write_together(team, lanes, factor_draws, 2 * half, 2 * half, drawn);
    write_together(team, lanes, log_proposal, 2 * pairs, 2 * pairs, density);
  }
};

// Lanes hold days.
template <class T>
struct StudentForward : PanelByDay<T> {
  Index draws;
  const T* nu;            // (components)
  const T* factor_draws;  // (days, draws, factors)
  const T* log_proposal;  // (days, draws)
  T* log_density;         // (days)
  T* share;               // (days, draws): the normalised weights
  T* factor_mean;         // (days, factors)

  FSV_INLINE Index cells() const { return Panel<T>::cells() * draws; }
  FSV_INLINE Index scratch(int members) const {
    return 2 * this->most_own(members) + (this->factors + 1) * draws + this->factors;
  }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Panel<T> panel = *this;
    const OwnComponents<T, Team> own{panel, team};
    const Index count = own.count, rank = panel.factors;
    const Block<V> lanes = lanes_of<V>(team, task, panel.days);
    const Scratch<V> y = memory.take(count), scale = memory.take(count), mean = memory.take(rank);
    const Scratch<V> f = memory.take(rank * draws), weight = memory.take(draws);

    const V sum_h = team.total(own.read_days(lanes, y, scale, T(0)));
    for (Index i = 0; i < count; ++i) scale[i] *= T(1) / (own.of(nu, i) - 2);
    lanes.read_rows(factor_draws, rank * draws, rank * draws, f);
    lanes.read_rows(log_proposal, draws, draws, weight);

    V top{};
    for (Index m = 0; m < draws; ++m) {
      Sum<V> sum{};
      in_groups<4>(count, [&](Index first, auto size) FSV_LAMBDA {
        V z[size.value], logs{};
        own.residuals(first, y, f.from(m * rank), z);
        FSV_UNROLL
        for (int j = 0; j < size.value; ++j) {
          logs += (own.of(nu, first + j) + 1) * log1p(scale[first + j] * z[j] * z[j]);
        }
        sum.add(logs);
      });
      weight[m] = T(-0.5) * team.total(sum.total) - weight[m];
      top = m ? at_least(top, weight[m]) : weight[m];
    }
    V total{};
    for (Index m = 0; m < draws; ++m) total += weight[m] = exp(weight[m] - top);
    for (Index k = 0; k < rank; ++k) mean[k] = V{};
    for (Index m = 0; m < draws; ++m) {
      weight[m] /= total;
      for (Index k = 0; k < rank; ++k) mean[k] += weight[m] * f[m * rank + k];
    }
    write_together(team, lanes, share, draws, draws, weight);
    write_together(team, lanes, factor_mean, rank, rank, mean);
    if_leader(team, lanes).store(log_density, top + log(total / T(draws)) - T(0.5) * sum_h);
  }
};

// With the draws held fixed, the slope is the weighted mean of each draw's (Fisher's identity),
// and the curvature is their mean curvature less the variance of their slopes (Louis's).
template <class T>
struct StudentBackward : Scores<T> {
  Index draws;
  const T *nu, *factor_draws, *share;
  T* grad_nu;  // (parts, components)

  FSV_INLINE Index cells() const { return Panel<T>::cells() * draws; }
  FSV_INLINE Index scratch(int members) const { return members * 2 * this->factors; }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    memory = memory.from(team.rank * scratch(1));
    const ScoreTile<V, Team> tile(*this, task, team, memory);
    const Index rank = this->factors;
    const V degrees = tile.components.load(nu);
    const V power = degrees + T(1), inverse = T(1) / (degrees - T(2));

    V d_nu{};
    for (Index t = tile.days.first; t < tile.days.end; ++t) {
      const auto cell = tile.read(t);
      const V scale = cell.weight * inverse;
      V first{}, second{}, bend{}, d_y{}, logs{};
      in_groups<4>(draws, [&](Index m, auto size) FSV_LAMBDA {
        const T* f = factor_draws + (t * draws + m) * rank;
        V z[size.value], pull[size.value];
        for (int j = 0; j < size.value; ++j) z[j] = cell.y;
        tile.explain(z, f);
        FSV_UNROLL
        for (int j = 0; j < size.value; ++j) {
          const T p = share[t * draws + m + j];
          const V u = scale * z[j] * z[j], damp = T(1) / (T(1) + u);
          const V square = power * u * damp, weighted = p * square;
          first += weighted;
          second += weighted * square;
          bend += weighted * damp;
          logs += p * log1p(u);
          d_y -= pull[j] = p * power * scale * z[j] * damp;
        }
        for (Index k = 0; k < rank; ++k) {
          V sum = tile.d_row[k];
          for (int j = 0; j < size.value; ++j) sum += pull[j] * f[j * rank + k];
          tile.d_row[k] = sum;
        }
      });
      d_nu += first * inverse - logs;
      tile.write(t, T(0.5) * (first - cell.observed),
                 T(0.5) * bend - T(0.25) * (second - first * first), d_y);
    }
    tile.finish();
    T* const out = grad_nu + tile.part * this->components();
    if_leader(team, tile.components).store(out, T(0.5) * team.total(d_nu));
  }
};

}  // namespace fsv
