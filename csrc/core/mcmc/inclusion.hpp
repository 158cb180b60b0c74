// Draws the inclusion probabilities of spike-and-slab priors, which are conjugate.
#pragma once

#include "core/base/gig.hpp"
#include "core/mcmc/chains.hpp"
#include "core/mcmc/walk.hpp"

namespace fsv {

template <class T>
struct InclusionStep : Chains<T>, ScalarKernel {
  static constexpr int kMostGroups = 2;  // residuals and factors
  const T* parameters;
  T* selection;  // (kSelectable, kSelectionRows, lanes)

  FSV_INLINE Index tasks(Index) const { return this->chains; }
  FSV_INLINE Index cells() const { return this->lanes(); }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index chain, Scratch<V>) const {
    const Index count = this->components(), stride = this->lanes();
    ScalarStream random(this->key(this->kInclusion), this->first_chain + chain);
    for (int which = 0; which < kSelectable; ++which) {
      const T* value = parameters + (which == kSelectedRho ? kRho : kSkew) * stride + chain * count;
      T* rows = selection + which * kSelectionRows * stride + chain * count;
      for (int group = 1; group <= kMostGroups; ++group) {
        double included = 0, excluded = 0;
        Index member = -1;
        for (Index i = 0; i < count; ++i) {
          if (rows[kGroup * stride + i] != group) continue;
          member = i;
          ++(value[i] == 0 ? excluded : included);
        }
        if (member < 0 || rows[kIncluded * stride + member] == 0) continue;
        double log_odds =
            log_gig(included + rows[kIncluded * stride + member], -INFINITY, 0, random);
        log_odds -= log_gig(excluded + rows[kExcluded * stride + member], -INFINITY, 0, random);
        for (Index i = 0; i < count; ++i) {
          if (rows[kGroup * stride + i] == group) rows[kLogOdds * stride + i] = T(log_odds);
        }
      }
    }
  }
};

}  // namespace fsv
