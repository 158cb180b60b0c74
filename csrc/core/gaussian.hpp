// The Gaussian likelihood with the factors integrated out, and its adjoint.
#pragma once

#include "core/factors.hpp"

namespace fsv {

// Lanes hold days.
template <class T>
struct GaussianForward : Panel<T> {
  T* log_density;  // (days)
  T* factor_mean;  // (days, factors)
  T* factor_root;  // (days, factors, factors)

  FSV_INLINE Index tasks(Index width) const { return blocks(this->days, width); }
  FSV_INLINE Index scratch() const {
    return 2 * this->components() + this->factors * (this->factors + 3) / 2;
  }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const Panel<T> panel = *this;
    const Block<V> lanes(task, panel.days);
    const Scratch<V> y = memory.take(panel.components()), weight = memory.take(panel.components());
    FactorConditional<V> f(panel.factors, memory);

    Sum<V> sum{};
    sum.add(panel.read_days(lanes, y, weight, T(kLogTwoPi)) - T(kLogTwoPi * panel.factors));
    f.solve(panel, y, weight);
    // Squared residuals, not Woodbury's difference of two quadratic forms, which cancels when
    // the factors explain an asset almost wholly.
    for (Index i = 0; i < panel.components(); ++i) {
      const V z = panel.residual(i, y[i], f.mean);
      sum.add(weight[i] * z * z);
    }
    lanes.store(log_density, f.log_determinant_of_root() - T(0.5) * sum.total);
    f.write(lanes, factor_mean, factor_root);
  }
};

template <class T>
struct GaussianBackward : Scores<T> {
  const T *factor_mean, *factor_root;  // from the forward kernel

  FSV_INLINE Index scratch() const { return 3 * this->factors; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const ScoreTile<V> tile(*this, task, memory);
    const Index rank = this->factors;
    const Scratch<V> rotated = memory.take(rank);

    for (Index t = tile.first_day; t < tile.end_day; ++t) {
      const T *mean = factor_mean + t * rank, *root = factor_root + t * rank * rank;
      const auto cell = tile.read(t);
      const V z = tile.residual(cell.y, mean);
      V variance{};
      for (Index k = 0; k < rank; ++k) {
        V sum{};
        for (Index l = 0; l <= k; ++l) sum += root[k * rank + l] * tile.row[l];
        rotated[k] = sum;
        variance += sum * sum;
      }
      for (Index l = 0; l < rank; ++l) {
        V moment = z * mean[l];  // becomes E[z f_l]
        for (Index k = l; k < rank; ++k) moment -= root[k * rank + l] * rotated[k];
        tile.d_row[l] += cell.weight * moment;
      }
      const V a = cell.weight * z * z, s = cell.weight * variance;
      tile.write(t, T(0.5) * (a + s - cell.observed), T(0.5) * (a + s - s * s) - a * s,
                 -cell.weight * z);
    }
    tile.finish();
  }
};

}  // namespace fsv
