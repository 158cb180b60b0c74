// The parts of a sweep that pass over the whole panel, given each cell's weight and offset.
#pragma once

#include "core/mcmc/chains.hpp"
#include "core/model/factors.hpp"

namespace fsv {

// Draws the latent factors into `regressors`. Lanes hold the days of one chain, and a GPU's
// threads split a day's components.
template <class T>
struct FactorStep : Chains<T> {
  static constexpr Split kSplit = Split::kRows;
  const T* design;  // (chains, components, width)

  FSV_INLINE Index latent() const { return this->factors - this->observed; }
  FSV_INLINE Index tasks(Index width) const { return this->chains * blocks(this->days, width); }
  FSV_INLINE int members() const {
    return members_per_day(this->days, this->components(), latent());
  }
  FSV_INLINE Index scratch(int members) const {
    return 2 * blocks(this->components(), members) + this->shared + latent() * (latent() + 3) / 2;
  }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Chains<T> s = *this;
    const Index columns = blocks(s.days, kWidth<V>), chain = task / columns, count = s.components();
    const Index own_components = own_count(team, count);
    const Block<V> days = lanes_of<V>(team, task % columns, s.days);
    const Scratch<V> y = memory.take(own_components), precision = memory.take(own_components),
                     x = memory.take(s.shared);
    FactorConditional<V> f(latent(), memory);
    T* regressors = s.regressors + chain * s.days * s.shared;
    const T* rows = design + chain * count * s.width();

    days.read_rows(regressors, s.shared, s.shared, x);
    read_own(team, days, s.returns + chain * count, s.lanes(), count, y);
    if (s.shifted()) {
      read_own(team, days, s.offset + chain * count, s.lanes(), count, precision);
      for (Index i = 0; i < own_components; ++i) y[i] -= precision[i];
    }
    read_own(team, days, s.weight + chain * count, s.lanes(), count, precision);
    for (Index i = 0; i < own_components; ++i) {
      const Index lane = chain * count + own_column(team, i);
      const T* row = rows + own_column(team, i) * s.width();
      V value = y[i];
      for (Index j = 0; j < s.observed; ++j) value -= row[j] * x[j];
      for (Index j = s.factors; j < s.shared; ++j) value -= row[j] * x[j];
      for (Index lag = 1; lag <= s.lags; ++lag) {
        V past{};
        for (Index j = 0; j < days.count; ++j) {
          const Index t = days.first + j - lag;
          if (t >= 0) set_lane(past, j, s.history[t * s.lanes() + lane]);
        }
        value -= row[s.shared + lag - 1] * past;
      }
      y[i] = value == value ? value : V{};
    }
    const T* first_row = rows + team.rank * s.width() + s.observed;
    f.solve(team, first_row, team.size * s.width(), own_components, y, precision);

    LaneStream<V> random(s.key(s.kFactors), (s.first_chain + chain) * s.days + days.first);
    for (Index k = 0; k < latent(); ++k) {
      const V noise = random.normal();
      for (Index l = 0; l <= k; ++l) f.mean[l] += f.root[f.at(k, l)] * noise;
    }
    write_together(team, days, regressors + s.observed, s.shared, latent(), f.mean);
  }
};

// Each component's weighted sums of products, among its regressors and with its returns.
template <class T>
struct GramStep : ChainsByLane<T> {
  T* gram;  // (entries, lanes): for each regressor j, its products with 0..j, then with the returns

  FSV_INLINE static Index row_start(Index j) { return j * (j + 3) / 2; }
  FSV_INLINE Index own_scratch() const {
    return (this->width() + 1) * kDaysPerPart + row_start(this->width());
  }
  FSV_INLINE Index scratch(int members) const { return 3 * this->days + members * own_scratch(); }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Chains<T> s = *this;
    const Index entries = row_start(s.width());
    const Block<V> lanes = lanes_of<V>(team, task, s.lanes());
    const Part own = part_of(team, {0, s.days});
    const Regressors<V> regressors(s, lanes);
    const Scratch<V> weight = memory.take(s.days), y = memory.take(s.days),
                     offset = memory.take(s.days);
    memory = memory.from(team.rank * own_scratch());
    const Scratch<V> total = memory.take(entries), scaled = memory.take(kDaysPerPart);
    lanes.read_column(s.weight, s.lanes(), own, weight);
    lanes.read_column(s.returns, s.lanes(), own, y);
    if (s.shifted()) lanes.read_column(s.offset, s.lanes(), own, offset);
    for (Index t = own.first; t < own.end; ++t) {
      y[t] = weight[t] > T(0) ? (s.shifted() ? y[t] - offset[t] : y[t]) : V{};
    }

    for (Index j = 0; j < entries; ++j) total[j] = V{};
    for (Index start = own.first; start < own.end; start += kDaysPerPart) {
      const Index count = smaller(kDaysPerPart, own.end - start);
      for (Index j = 0, at = 0; j < s.width(); ++j) {
        const Scratch<V> x = memory.from(j * kDaysPerPart);
        regressors.read(j, start, count, x);
        for (Index t = 0; t < count; ++t) scaled[t] = weight[start + t] * x[t];
        for (Index l = 0; l <= j; ++l)
          total[at++] += dot(scaled, memory.from(l * kDaysPerPart), count);
        total[at++] += dot(scaled, y.from(start), count);
      }
    }
    for (Index j = 0; j < entries; ++j) {
      if_leader(team, lanes).store(gram + j * s.lanes(), team.total(total[j]));
    }
  }

  template <class V>
  FSV_INLINE static V dot(Scratch<V> a, Scratch<V> b, Index count) {
    V sums[4]{};
    Index t = 0;
    for (; t + 4 <= count; t += 4) {
      for (int j = 0; j < 4; ++j) sums[j] += a[t + j] * b[t + j];
    }
    for (; t < count; ++t) sums[0] += a[t] * b[t];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
};

// A missing return that later days regress on cannot be left out. This draws each one.
template <class T>
struct GapStep : Chains<T> {
  const T* gaps;  // (days, lanes): 1 at those cells

  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Chains<T> s = *this;
    const Block<V> lanes(task, s.lanes());
    const Regressors<V> regressors(s, lanes);
    const LaneStream<V> random(s.key(s.kGaps), s.first_lane() + lanes.first);
    for (Index t = 0; t < s.days; ++t) {
      const Index row = t * s.lanes();
      const auto gap = lanes.load(gaps + row) > T(0);
      if (!any(gap)) continue;
      V precision{}, slope{};
      for (Index lag = 0; lag <= s.lags && t + lag < s.days; ++lag) {
        const Index later = row + lag * s.lanes();
        const V effect =
            lag ? -lanes.load(s.effective + (s.shared + lag - 1) * s.lanes()) : splat<V>(1);
        const V weight = lanes.load(s.weight + later);
        precision += weight * effect * effect;
        slope -= weight * effect * (regressors.residual(t + lag) - lanes.load(s.offset + later));
      }
      const V y = lanes.load(s.returns + row);
      const V drawn = y + (slope + sqrt(precision) * normals<V>(random.at(t)).first) / precision;
      lanes.store(s.returns + row, gap ? drawn : y);
      lanes.store(s.history + row, gap ? drawn : lanes.load(s.history + row));
    }
  }
};

}  // namespace fsv
