// The Gaussian likelihood with the factors integrated out, and its adjoint.
#pragma once

#include "core/model/factors.hpp"

namespace fsv {

// Lanes hold days.
template <class T>
struct GaussianForward : PanelByDay<T> {
  T* log_density;  // (days)
  T* factor_mean;  // (days, factors)
  T* factor_root;  // (days, factors, factors)

  FSV_INLINE Index scratch(int members) const {
    const Index rank = this->factors, square = members == 1 ? rank * rank : 0;
    return 2 * this->most_own(members) + rank * (rank + 3) / 2 + square;
  }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Panel<T> panel = *this;
    const OwnComponents<T, Team> own{panel, team};
    const Block<V> lanes = lanes_of<V>(team, task, panel.days);
    const Scratch<V> y = memory.take(own.count), weight = memory.take(own.count);
    FactorConditional<V> f(panel.factors, memory);

    Sum<V> sum{};
    const T surplus = team.rank == 0 ? T(kLogTwoPi * panel.factors) : T(0);
    sum.add(own.read_days(lanes, y, weight, T(kLogTwoPi)) - surplus);
    f.solve(own, y, weight);
    // Squared residuals, not Woodbury's difference of two quadratic forms, which cancels when
    // the factors explain an asset almost wholly.
    in_groups<4>(own.count, [&](Index first, auto size) FSV_LAMBDA {
      V z[size.value], squares{};
      own.residuals(first, y, f.mean, z);
      for (int j = 0; j < size.value; ++j) squares += weight[first + j] * z[j] * z[j];
      sum.add(squares);
    });
    const V deviance = team.total(sum.total);
    if_leader(team, lanes).store(log_density, f.log_determinant_of_root() - T(0.5) * deviance);
    write_together(team, lanes, factor_mean, f.rank, f.rank, f.mean);
    write_root(team, lanes, f, memory);
  }

  // Vectors are laid out in `square` first, to be transposed. A GPU's threads write directly.
  template <class V, class Team>
  FSV_INLINE void write_root(const Team& team, const Block<V>& lanes, const FactorConditional<V>& f,
                             Scratch<V> square) const {
    const Index rank = f.rank, area = rank * rank;
    for (Index k = 0; k < rank; ++k) {
      for (Index l = team.rank; l < rank; l += team.size) {
        const V entry = l <= k ? f.root[f.at(k, l)] : V{};
        if (Team::kIsSolo) {
          square[k * rank + l] = entry;
        } else {
          lanes.scatter(factor_root + k * rank + l, area, entry);
        }
      }
    }
    if (Team::kIsSolo) lanes.write_rows(factor_root, area, area, square);
  }
};

template <class T>
struct GaussianBackward : Scores<T> {
  const T *factor_mean, *factor_root;  // from the forward kernel

  static constexpr int kDays = 4;  // at a time

  FSV_INLINE Index scratch(int members) const { return members * (2 + kDays) * this->factors; }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    memory = memory.from(team.rank * scratch(1));
    const ScoreTile<V, Team> tile(*this, task, team, memory);
    in_groups<kDays>(tile.days.count(), [&](Index done, auto size) FSV_LAMBDA {
      score<size.value>(tile, tile.days.first + done, memory);
    });
    tile.finish();
  }

  template <int Count, class V, class Team>
  FSV_INLINE void score(const ScoreTile<V, Team>& tile, Index first, Scratch<V> rotated) const {
    const Index rank = this->factors, area = rank * rank;
    const T *mean = factor_mean + first * rank, *root = factor_root + first * area;
    typename ScoreTile<V, Team>::Cell cell[Count];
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
