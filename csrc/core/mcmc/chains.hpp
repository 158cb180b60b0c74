// What the kernels of a sweep share.
//
// A lane is one component of one chain: lane = chain * components + component. Given the rest of
// the state, component i of day t is the Gaussian
//
//   z = returns - coefficients_i . regressors_t  ~  N(offset, 1 / weight)
//
// The regressors are the factors (observed ones first), the covariates, then the series' own lags.
// A factor's lane has returns 0 and a coefficient of -1 on itself, as in model/factors.hpp.
#pragma once

#include "core/base/random.hpp"
#include "core/base/team.hpp"

namespace fsv {

template <class T>
struct Chains {
  using Scalar = T;
  Index days, chains, assets, factors, observed, shared, lags;
  bool heavy_tails, leverage, skewed;  // in any component
  std::uint64_t seed, sweep;
  Index first_chain;   // where these chains stand among all of a run's, which picks their noise
  T* returns;          // (days, lanes): NaN where missing
  T* history;          // (days, lanes), if there are lags: the same, finite throughout
  T* regressors;       // (chains, days, shared)
  T* effective;        // (width, lanes): the coefficients on `regressors` as they were drawn
  T *weight, *offset;  // (days, lanes): both 0 where missing
  // (days, lanes), or null: the log-variance that residuals share, and 0 for factors.
  T* common_log_variance;

  FSV_INLINE Index components() const { return assets + factors; }
  FSV_INLINE Index lanes() const { return chains * components(); }
  FSV_INLINE Index first_lane() const { return first_chain * components(); }
  FSV_INLINE Index width() const { return shared + lags; }
  // If not, the weights are unused.
  FSV_INLINE bool weighted() const { return width() > 0 || common_log_variance; }
  // If not, every offset is 0.
  FSV_INLINE bool shifted() const { return leverage || skewed; }
  FSV_INLINE Index cells() const { return 8 * days * lanes(); }
  FSV_INLINE Index tasks(Index lane_count) const { return blocks(lanes(), lane_count); }

  enum Purpose {
    kProcess,
    kFactors,
    kCoefficients,
    kGaps,
    kStates,
    kKnots,
    kInclusion,
    kMarginal,
    kCommonVolatility
  };
  FSV_INLINE Key key(Purpose purpose) const { return derive_key(seed, sweep, purpose); }
};

// The base of the kernels whose lanes' days a GPU's threads split.
template <class T>
struct ChainsByLane : Chains<T> {
  static constexpr Split kSplit = Split::kColumns;

  FSV_INLINE int members() const { return split_size(this->days); }
};

// The regressors of a block of lanes, which may span several chains.
template <class V>
struct Regressors {
  using T = ScalarOf<V>;
  const Chains<T>& state;
  const Block<V>& lanes;
  Index first_chain, last_chain;
  V position;

  FSV_INLINE Regressors(const Chains<T>& chains, const Block<V>& block)
      : state(chains),
        lanes(block),
        first_chain(block.first / chains.components()),
        last_chain((block.first + block.count - 1) / chains.components()),
        position(iota<V>()) {}

  FSV_INLINE V operator()(Index t, Index j) const {
    if (j >= state.shared) {
      const Index day = t - (j - state.shared + 1);
      return day < 0 ? V{} : lanes.load(state.history + day * state.lanes());
    }
    const T* column = state.regressors + t * state.shared + j;
    V x = splat<V>(column[first_chain * state.days * state.shared]);
    if (j >= state.factors) return x;  // covariates are the same in every chain
    for (Index chain = first_chain + 1; chain <= last_chain; ++chain) {
      const T start = T(chain * state.components() - lanes.first);
      x = position >= start ? splat<V>(column[chain * state.days * state.shared]) : x;
    }
    return x;
  }

  // Regressor j on `count` days.
  FSV_CALLED void read(Index j, Index first_day, Index count, Scratch<V> out) const {
    if (j < state.shared && first_chain == last_chain) {
      const Index shared = state.shared;
      const T* column = state.regressors + (first_chain * state.days + first_day) * shared + j;
      for (Index t = 0; t < count; ++t) out[t] = splat<V>(column[t * shared]);
    } else {
      for (Index t = 0; t < count; ++t) out[t] = (*this)(first_day + t, j);
    }
  }

  // z, or NaN.
  FSV_INLINE V residual(Index t) const {
    V z = lanes.load(state.returns + t * state.lanes());
    for (Index j = 0; j < state.width(); ++j) {
      z -= lanes.load(state.effective + j * state.lanes()) * (*this)(t, j);
    }
    return z;
  }
};

}  // namespace fsv
