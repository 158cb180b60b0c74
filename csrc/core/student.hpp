// The likelihood under unit-variance t components, with the factors integrated out by importance
// sampling, and its adjoint. The terms that depend on nu alone are left to the caller:
//
//   log kernel(z) = -h / 2 - (nu + 1) / 2 log(1 + z^2 exp(-h) / (nu - 2))
#pragma once

#include "core/factors.hpp"

namespace fsv {

// A Gaussian close to each day's conditional of the factors. Lanes hold days.
template <class T>
struct StudentProposal : Panel<T> {
  const T* nu;  // (components)
  Index rounds;
  T *factor_mean, *factor_root;

  FSV_INLINE Index tasks(Index width) const { return blocks(this->days, width); }
  FSV_INLINE Index scratch() const {
    return 3 * this->components() + this->factors * (this->factors + 3) / 2;
  }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const Panel<T> panel = *this;
    const Index count = panel.components();
    const Block<V> lanes(task, panel.days);
    const Scratch<V> y = memory.take(count), base = memory.take(count), weight = memory.take(count);
    FactorConditional<V> f(panel.factors, memory);

    panel.read_days(lanes, y, base, T(0));
    f.solve(panel, y, base);
    // Reweighted least squares. The factor (nu + 1) / (nu + 3) takes the mean weight down to the
    // t's Fisher information, which is what sets the spread of f.
    for (Index round = 0; round < rounds; ++round) {
      for (Index i = 0; i < count; ++i) {
        const V z = panel.residual(i, y[i], f.mean);
        const V square = base[i] * (z * z + f.variance(panel.design + i * panel.factors));
        const T gain = (nu[i] + 1) * ((nu[i] + 1) / (nu[i] + 3));
        weight[i] = base[i] * (gain / (nu[i] - 2 + square));
      }
      f.solve(panel, y, weight);
    }
    f.write(lanes, factor_mean, factor_root);
  }
};

// Lanes hold days.
template <class T>
struct StudentForward : Panel<T> {
  Index draws;
  const T* nu;            // (components)
  const T* factor_draws;  // (days, draws, factors)
  const T* log_proposal;  // (days, draws)
  T* log_density;         // (days)
  T* share;               // (days, draws): the normalised weights

  FSV_INLINE Index tasks(Index width) const { return blocks(this->days, width); }
  FSV_INLINE Index cells() const { return Panel<T>::cells() * draws; }
  FSV_INLINE Index scratch() const { return 2 * this->components() + this->factors + draws; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const Panel<T> panel = *this;
    const Index count = panel.components(), rank = panel.factors;
    const Block<V> lanes(task, panel.days);
    const Scratch<V> y = memory.take(count), scale = memory.take(count);
    const Scratch<V> f = memory.take(rank), weight = memory.take(draws);

    const V sum_h = panel.read_days(lanes, y, scale, T(0));
    for (Index i = 0; i < count; ++i) scale[i] *= T(1) / (nu[i] - 2);

    V top{};
    for (Index m = 0; m < draws; ++m) {
      for (Index k = 0; k < rank; ++k) {
        f[k] = lanes.gather(factor_draws + m * rank + k, draws * rank);
      }
      Sum<V> sum{};
      for (Index i = 0; i < count; ++i) {
        const V z = panel.residual(i, y[i], f);
        sum.add((nu[i] + 1) * log1p(scale[i] * z * z));
      }
      weight[m] = T(-0.5) * sum.total - lanes.gather(log_proposal + m, draws);
      top = m ? at_least(top, weight[m]) : weight[m];
    }
    V total{};
    for (Index m = 0; m < draws; ++m) total += weight[m] = exp(weight[m] - top);
    for (Index m = 0; m < draws; ++m) lanes.scatter(share + m, draws, weight[m] / total);
    lanes.store(log_density, top + log(total / T(draws)) - T(0.5) * sum_h);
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
  FSV_INLINE Index scratch() const { return 2 * this->factors; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const ScoreTile<V> tile(*this, task, memory);
    const Index rank = this->factors;
    const V degrees = tile.components.load(nu);
    const V power = degrees + T(1), inverse = T(1) / (degrees - T(2));

    V d_nu{};
    for (Index t = tile.first_day; t < tile.end_day; ++t) {
      const auto cell = tile.read(t);
      const V scale = cell.weight * inverse;
      V first{}, second{}, bend{}, d_y{}, logs{};
      for (Index m = 0; m < draws; ++m) {
        const T* f = factor_draws + (t * draws + m) * rank;
        const T p = share[t * draws + m];
        const V z = tile.residual(cell.y, f), u = scale * z * z, damp = T(1) / (T(1) + u);
        const V pull = power * scale * z * damp, square = pull * z;
        first += p * square;
        second += p * square * square;
        bend += p * square * damp;
        logs += p * log1p(u);
        d_y -= p * pull;
        for (Index k = 0; k < rank; ++k) tile.d_row[k] += p * pull * f[k];
      }
      d_nu += first * inverse - logs;
      tile.write(t, T(0.5) * (first - cell.observed),
                 T(0.5) * bend - T(0.25) * (second - first * first), d_y);
    }
    tile.finish();
    tile.components.store(grad_nu + tile.part * this->components(), T(0.5) * d_nu);
  }
};

}  // namespace fsv
