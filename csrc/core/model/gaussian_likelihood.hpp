// The Gaussian likelihood with the factors integrated out, and its adjoint.
#pragma once

#include "core/model/factors.hpp"

namespace fsv {

// Lanes hold days.
template <class T>
struct GaussianForward : Panel<T> {
  T* log_density;  // (days)
  T* factor_mean;  // (days, factors)
  T* factor_root;  // (days, factors, factors)

  FSV_INLINE Index tasks(Index width) const { return blocks(this->days, width); }
  FSV_INLINE Index scratch() const {
    return 2 * this->components() + this->factors * (3 * this->factors + 3) / 2;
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
    in_groups<4>(panel.components(), [&](Index first, auto size) FSV_LAMBDA {
      V z[size.value], squares{};
      panel.residuals(first, y, f.mean, z);
      for (int j = 0; j < size.value; ++j) squares += weight[first + j] * z[j] * z[j];
      sum.add(squares);
    });
    lanes.store(log_density, f.log_determinant_of_root() - T(0.5) * sum.total);
    const Index rank = panel.factors;
    for (Index k = 0; k < rank; ++k) {
      for (Index l = 0; l < rank; ++l) memory[k * rank + l] = l <= k ? f.root[f.at(k, l)] : V{};
    }
    lanes.write_rows(factor_mean, rank, rank, f.mean);
    lanes.write_rows(factor_root, rank * rank, rank * rank, memory);
  }
};

template <class T>
struct GaussianBackward : Scores<T> {
  const T *factor_mean, *factor_root;  // from the forward kernel

  static constexpr int kDays = 4;  // at a time

  FSV_INLINE Index scratch() const { return (2 + kDays) * this->factors; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const ScoreTile<V> tile(*this, task, memory);
    in_groups<kDays>(tile.end_day - tile.first_day, [&](Index done, auto size) FSV_LAMBDA {
      score<size.value>(tile, tile.first_day + done, memory);
    });
    tile.finish();
  }

  template <int Count, class V>
  FSV_INLINE void score(const ScoreTile<V>& tile, Index first, Scratch<V> rotated) const {
    const Index rank = this->factors, area = rank * rank;
    const T *mean = factor_mean + first * rank, *root = factor_root + first * area;
    typename ScoreTile<V>::Cell cell[Count];
    V z[Count], variance[Count]{};
    FSV_UNROLL
    for (int j = 0; j < Count; ++j) {
      cell[j] = tile.read(first + j);
      z[j] = cell[j].y;
    }
    tile.explain(z, mean);
    for (Index k = 0; k < rank; ++k) {
      V sum[Count]{};
      for (Index l = 0; l <= k; ++l) {
        for (int j = 0; j < Count; ++j) sum[j] += root[j * area + k * rank + l] * tile.row[l];
      }
      for (int j = 0; j < Count; ++j) {
        rotated[k * Count + j] = sum[j];
        variance[j] += square(sum[j]);
      }
    }
    for (Index l = 0; l < rank; ++l) {
      V moment[Count], total{};  // becomes E[z f_l]
      for (int j = 0; j < Count; ++j) moment[j] = z[j] * mean[j * rank + l];
      for (Index k = l; k < rank; ++k) {
        for (int j = 0; j < Count; ++j) {
          moment[j] -= root[j * area + k * rank + l] * rotated[k * Count + j];
        }
      }
      for (int j = 0; j < Count; ++j) total += cell[j].weight * moment[j];
      tile.d_row[l] += total;
    }
    FSV_UNROLL
    for (int j = 0; j < Count; ++j) {
      const V a = cell[j].weight * z[j] * z[j], s = cell[j].weight * variance[j];
      tile.write(first + j, T(0.5) * (a + s - cell[j].observed), T(0.5) * (a + s - s * s) - a * s,
                 -cell[j].weight * z[j]);
    }
  }
};

}  // namespace fsv
