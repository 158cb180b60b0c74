// Each cell's weight and offset, which the regressions use, from the rest of the state.
#pragma once

#include "core/mcmc/chains.hpp"
#include "core/particles/proposal.hpp"

namespace fsv {

// On the days `own`. `z` only tells which cells are missing, and `h` must also hold the day after.
// `memory` has room for two columns.
template <class V, class T>
FSV_CALLED void store_weights(const Chains<T>& io, const Block<V>& lanes, const Span own,
                              const Dynamics<V>& d, const SkewT<V> skew_t, Scratch<V> z,
                              Scratch<V> h, Scratch<V> omega, Scratch<V> memory) {
  const Index days = io.days;
  const bool heavy_tails = io.heavy_tails, shifted = io.shifted();
  const Shock<V> shock(d);
  const V rho = d.leverage(), sharpen = T(1) / (T(1) - rho * rho);
  const V precision = square(skew_t.inverse_scale);
  const Scratch<V> weights = memory.take(days), offsets = memory;
  if (io.common_log_variance) lanes.read_column(io.common_log_variance, io.lanes(), own, weights);
  for (Index t = own.first; t < own.end; ++t) {
    const auto seen = z[t] == z[t];
    V weight = exp(io.common_log_variance ? -h[t] - weights[t] : -h[t]);
    if (heavy_tails) weight *= precision * omega[t];
    if (shifted) {
      V mean = t + 1 < days ? rho * shock(h[t], h[t + 1]) : V{};
      if (io.skewed) mean += skew_t.shift(omega[t]);
      offsets[t] = seen ? mean / sqrt(weight) : V{};
      if (t + 1 < days) weight *= sharpen;
    }
    weights[t] = seen ? weight : V{};
  }
  lanes.write_column(io.weight, io.lanes(), own, weights);
  if (shifted) lanes.write_column(io.offset, io.lanes(), own, offsets);
}

template <class T>
struct WeightStep : ChainsByLane<T> {
  Series<T> series;
  const T *log_variance, *mixing;

  FSV_INLINE Index scratch(int) const { return 5 * this->days; }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Index days = this->days, stride = this->lanes();
    const Block<V> lanes = lanes_of<V>(team, task, stride);
    const Part own = part_of(team, {0, days});
    const Scratch<V> y = memory.take(days), h = memory.take(days), omega = memory.take(days);
    lanes.read_column(this->returns, stride, own, y);
    lanes.read_column(log_variance, stride, own, h);
    if (this->heavy_tails) lanes.read_column(mixing, stride, own, omega);
    const SkewT<V> skew_t(usable_nu(series.parameter(lanes, kNu)), series.parameter(lanes, kSkew));
    team.sync();
    store_weights(*this, lanes, own, series.dynamics(lanes), skew_t, y, h, omega, memory);
  }
};

}  // namespace fsv
