// What the likelihoods share: the panel, and the Gaussian conditional of a day's factors.
//
// A day has assets + factors independent components, z_i = y_i - A_i . f. The augmented loadings A
// are the loadings stacked on minus the identity, and y is 0 in the last rows, so that those
// components are the factors themselves and need no code of their own. A missing y is NaN.
#pragma once

#include "core/base/team.hpp"

namespace fsv {

template <class T>
struct Panel {
  using Scalar = T;
  Index days, assets, factors;
  const T* returns;             // (days, assets)
  const T* augmented_loadings;  // (components, factors)
  const T* log_variance;        // (days, components)

  FSV_INLINE Index components() const { return assets + factors; }
  FSV_INLINE Index cells() const { return days * components(); }
};

// Each member of a team that shares a day factorises a matrix of its own. So the team is smaller
// with many factors, and the days of a long panel share a bounded number of threads.
FSV_INLINE int members_per_day(Index days, Index components, Index factors) {
  constexpr Index kEnoughThreads = 1 << 16;
  int members = split_size(components, factors > kItemsPerMember ? factors : kItemsPerMember);
  while (members > 1 && days * members > kEnoughThreads) members /= 2;
  return members;
}

// The base of kernels whose lanes hold days. A GPU's threads split a day's components.
template <class T>
struct PanelByDay : Panel<T> {
  static constexpr Split kSplit = Split::kRows;

  FSV_INLINE Index tasks(Index width) const { return blocks(this->days, width); }
  FSV_INLINE int members() const {
    return members_per_day(this->days, this->components(), this->factors);
  }
  // The most components that a member has.
  FSV_INLINE Index most_own(int members) const { return blocks(this->components(), members); }
};

// One member's components, numbered from 0. On the CPU those are all of them.
template <class T, class Team>
struct OwnComponents {
  const Panel<T> panel;
  const Team& team;
  const Index count = own_count(team, panel.components());

  // Their rows of A, and the distance from one to the next.
  FSV_INLINE const T* row(Index i) const {
    return panel.augmented_loadings + own_column(team, i) * panel.factors;
  }
  FSV_INLINE Index stride() const { return team.size * panel.factors; }

  // Entry i of an array that has one for each of the panel's components.
  FSV_INLINE T of(const T* array, Index i) const { return array[own_column(team, i)]; }

  // Fills y and exp(-h) for a block of days, both 0 where y is missing. Returns the sum of
  // h + offset over the member's observed components.
  template <class V>
  FSV_INLINE V read_days(const Block<V>& lanes, Scratch<V> y, Scratch<V> weight, T offset) const {
    const Index assets = own_count(team, panel.assets);
    read_own(team, lanes, panel.returns, panel.assets, panel.assets, y);
    read_own(team, lanes, panel.log_variance, panel.components(), panel.components(), weight);
    Sum<V> sum{};
    for (Index i = 0; i < count; ++i) {
      const V value = i < assets ? y[i] : V{}, h = weight[i];
      const auto seen = value == value;
      y[i] = seen ? value : V{};
      weight[i] = seen ? exp(-h) : V{};
      sum.add(seen ? h + offset : V{});
    }
    return sum.total;
  }

  // Component i, given the factors f.
  template <class V>
  FSV_INLINE V residual(Index i, V y, Scratch<V> f) const {
    for (Index k = 0; k < panel.factors; ++k) y -= row(i)[k] * f[k];
    return y;
  }

  // The components from `first` on.
  template <class V, int Count>
  FSV_INLINE void residuals(Index first, Scratch<V> y, Scratch<V> f, V (&z)[Count]) const {
    for (int j = 0; j < Count; ++j) z[j] = y[first + j];
    for (Index k = 0; k < panel.factors; ++k) {
      for (int j = 0; j < Count; ++j) z[j] -= row(first + j)[k] * f[k];
    }
  }
};

// The Gaussian of f with density ∝ exp(-sum_i weight_i z_i^2 / 2). Lanes hold days.
template <class V>
struct FactorConditional {
  using T = ScalarOf<V>;
  Index rank;
  Scratch<V> mean;
  Scratch<V> root;  // packed lower triangle R, with covariance R' R

  FSV_INLINE static Index at(Index row, Index column) { return row * (row + 1) / 2 + column; }

  FSV_INLINE FactorConditional(Index factors, Scratch<V>& memory)
      : rank(factors), mean(memory.take(factors)), root(memory.take(at(factors, 0))) {}

  template <class Team>
  FSV_INLINE void solve(const OwnComponents<T, Team>& own, Scratch<V> y, Scratch<V> weight) {
    solve(own.team, own.row(0), own.stride(), own.count, y, weight);
  }

  // From each member's `count` rows of A, which lie `stride` apart. Every member gets the result.
  template <class Team>
  FSV_INLINE void solve(const Team& team, const T* augmented_loadings, Index stride, Index count,
                        Scratch<V> y, Scratch<V> weight) {
    for (Index k = 0; k < rank; ++k) mean[k] = V{};
    for (Index j = 0; j < at(rank, 0); ++j) root[j] = V{};
    in_groups<4>(count, [&](Index first, auto size) FSV_LAMBDA {
      accumulate<size.value>(augmented_loadings, stride, first, y, weight);
    });
    if (team.size > 1) {
      for (Index k = 0; k < rank; ++k) mean[k] = team.total(mean[k]);
      for (Index j = 0; j < at(rank, 0); ++j) root[j] = team.total(root[j]);
    }
    invert();
  }

  // From the precision, in `root`, and the precision times the mean, in `mean`.
  FSV_INLINE void invert() {
    invert_cholesky();
    for (Index k = rank - 1; k >= 0; --k) {
      V sum{};
      for (Index l = 0; l <= k; ++l) sum += root[at(k, l)] * mean[l];
      mean[k] = sum;
    }
    for (Index l = 0; l < rank; ++l) {
      V sum{};
      for (Index k = l; k < rank; ++k) sum += root[at(k, l)] * mean[k];
      mean[l] = sum;
    }
  }

  // Adds the variance of row . f, for rows of A that lie `stride` apart.
  template <int Count>
  FSV_INLINE void add_variances(const T* rows, Index stride, V (&total)[Count]) const {
    for (Index k = 0; k < rank; ++k) {
      V sum[Count]{};
      for (Index l = 0; l <= k; ++l) {
        for (int j = 0; j < Count; ++j) sum[j] += root[at(k, l)] * rows[j * stride + l];
      }
      for (int j = 0; j < Count; ++j) total[j] += sum[j] * sum[j];
    }
  }

  FSV_INLINE V log_determinant_of_root() const {
    V sum{};
    for (Index k = 0; k < rank; ++k) sum += log(root[at(k, k)]);
    return sum;
  }

 private:
  // Adds components to the precision, kept in `root`, and to precision times mean, kept in
  // `mean`. Several at once share each load and store.
  template <int Count>
  FSV_INLINE void accumulate(const T* augmented_loadings, Index stride, Index first, Scratch<V> y,
                             Scratch<V> weight) {
    const T* rows = augmented_loadings + first * stride;
    for (Index k = 0; k < rank; ++k) {
      V scaled[Count], sum{};
      for (int j = 0; j < Count; ++j) {
        scaled[j] = weight[first + j] * rows[j * stride + k];
        sum += scaled[j] * y[first + j];
      }
      mean[k] += sum;
      for (Index l = 0; l <= k; ++l) {
        sum = root[at(k, l)];
        for (int j = 0; j < Count; ++j) sum += scaled[j] * rows[j * stride + l];
        root[at(k, l)] = sum;
      }
    }
  }

  // Replaces the precision L L' by the inverse of L.
  FSV_INLINE void invert_cholesky() {
    for (Index k = 0; k < rank; ++k) {
      for (Index l = 0; l <= k; ++l) {
        const V entry = root[at(k, l)];
        V sum = entry;
        for (Index j = 0; j < l; ++j) sum -= root[at(k, j)] * root[at(l, j)];
        // The pivot is positive, unless rounding has eaten all of it.
        root[at(k, l)] =
            l < k ? sum * root[at(l, l)] : T(1) / sqrt(at_least(sum, Format<T>::kEpsilon * entry));
      }
    }
    for (Index k = 0; k < rank; ++k) {
      for (Index l = 0; l < k; ++l) {
        V sum{};
        for (Index j = l; j < k; ++j) sum += root[at(k, j)] * root[at(j, l)];
        root[at(k, l)] = -sum * root[at(k, k)];
      }
    }
  }
};

// Gradients are summed over this many days at a time, and the caller adds up the parts. A fixed
// size keeps float32 accurate, and the result the same on any number of threads.
constexpr Index kDaysPerPart = 64;

// The derivatives of a likelihood. Lanes hold components, and a task covers one part of the days,
// which a GPU's threads split again.
template <class T>
struct Scores : Panel<T> {
  T *slope, *curvature;  // (days, components): the first, and minus the second, derivative in h
  T* grad_returns;       // (days, assets)
  T* grad_loadings;      // (parts, assets, factors)

  static constexpr Split kSplit = Split::kColumns;

  FSV_INLINE int members() const { return split_size(smaller(this->days, kDaysPerPart)); }
  FSV_INLINE Index tasks(Index width) const {
    return blocks(this->days, kDaysPerPart) * blocks(this->components(), width);
  }
};

// One member's share of a task of a `Scores` kernel.
template <class V, class Team>
struct ScoreTile {
  using T = ScalarOf<V>;
  const Scores<T> io;
  const Team& team;
  const Index columns, part;
  const Part days;
  const Block<V> components, assets;
  const Scratch<V> row, d_row;  // each lane's row of A, and its gradient

  // `memory` is the member's own.
  FSV_INLINE ScoreTile(const Scores<T>& scores, Index task, const Team& members, Scratch<V>& memory)
      : io(scores),
        team(members),
        columns(blocks(io.components(), kWidth<V>)),
        part(task / columns),
        days(part_of(team, {part * kDaysPerPart, smaller((part + 1) * kDaysPerPart, io.days)})),
        components(lanes_of<V>(team, task % columns, io.components())),
        assets(lanes_of<V>(team, task % columns, io.assets)),
        row(memory.take(io.factors)),
        d_row(memory.take(io.factors)) {
    for (Index k = 0; k < io.factors; ++k) {
      row[k] = components.gather(io.augmented_loadings + k, io.factors);
      d_row[k] = V{};
    }
  }

  // y and exp(-h), both 0 where y is missing, and 1 where it is observed.
  struct Cell {
    V y, weight, observed;
  };

  FSV_INLINE Cell read(Index t) const {
    const V y = assets.load(io.returns + t * io.assets);
    const V weight = exp(-components.load(io.log_variance + t * io.components()));
    const auto seen = y == y;
    return {seen ? y : V{}, seen ? weight : V{}, seen ? splat<V>(1) : V{}};
  }

  // Takes from each z its row times one of several f, which lie side by side.
  template <int Count>
  FSV_INLINE void explain(V (&z)[Count], const T* f) const {
    for (Index k = 0; k < io.factors; ++k) {
      for (int j = 0; j < Count; ++j) z[j] -= row[k] * f[j * io.factors + k];
    }
  }

  FSV_INLINE void write(Index t, V slope, V curvature, V d_y) const {
    components.store(io.slope + t * io.components(), slope);
    components.store(io.curvature + t * io.components(), curvature);
    assets.store(io.grad_returns + t * io.assets, d_y);
  }

  FSV_INLINE void finish() const {
    T* out = io.grad_loadings + part * io.assets * io.factors;
    for (Index k = 0; k < io.factors; ++k) {
      if_leader(team, assets).scatter(out + k, io.factors, team.total(d_row[k]));
    }
  }
};

}  // namespace fsv
