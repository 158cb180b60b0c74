// Particles' weights, their random numbers, and resampling. Every particle filter uses these.
#pragma once

#include "core/process.hpp"
#include "core/random.hpp"
#include "core/team.hpp"

namespace fsv {

// The bits of one task at a slot, for the particles from `first` on.
template <class V>
FSV_INLINE auto particle_bits(Key key, Index task, Index slot, Index first) {
  using Bits = typename LaneTraits<V>::Bits;
  using Word = typename LaneTraits<ScalarOf<V>>::Bits;
  const Pair<Bits> counter{iota<Bits>() + Word(first), Bits{} + Word(slot)};
  return threefry<Word>(counter, Word(key.first), Word(key.second + task));
}

template <class V, class Team>
struct Weights {
  using T = ScalarOf<V>;
  const Team& team;
  Index count;
  T *values, *cumulative;  // padded

  struct Totals {
    double sum, effective_size;
  };

  // Calls body(first particle) for each vector of this member.
  template <class Body>
  FSV_INLINE void each(Body body) const {
    const Index end = count, step = team.size * kWidth<V>;
    for (Index i = team.rank * kWidth<V>; i < end; i += step) body(i);
  }

  // `x` in the lanes that hold particles, and `other` in the padding.
  FSV_INLINE V unpadded(Index first, V x, V other) const {
    return iota<V>() < T(count - first) ? x : other;
  }

  // Sets the values to exp(logs - peak). `logs` may be `values`.
  FSV_INLINE Totals from_logs(const T* logs, T peak) const {
    V sum{}, squares{};
    T* const out = values;
    each([&](Index i) FSV_LAMBDA {
      const V gap = read<V>(logs + i) - peak, w = unpadded(i, gap > T(-40) ? exp(gap) : V{}, V{});
      write(out + i, w);
      sum += w, squares += w * w;
    });
    const double total = team.sum(sum);
    // If even the best particle is impossible, the weights are equal but mean nothing.
    return {total, peak > T(-1e29f) ? total * total / team.sum(squares) : 1};
  }

  // Prepares `find`.
  FSV_INLINE void accumulate() const {
    const Index share = blocks(count, team.size), first = smaller(team.rank * share, count),
                end = smaller(first + share, count);
    double sum = 0;
    team.sync();
    for (Index i = first; team.size > 1 && i < end; ++i) sum += values[i];
    sum = team.sum_before(sum);
    for (Index i = first; i < end; ++i) cumulative[i] = T(sum += values[i]);
    team.sync();
  }

  // The particle at each fraction, in (0, 1], of the total weight.
  template <class U>
  FSV_INLINE U find(U fraction) const {
    const U target = at_most(fraction, splat<U>(1)) * cumulative[count - 1];
    U first{};
    for (Index left = count; left > 1; left -= left / 2) {
      const T half = T(left / 2);
      first += gather(cumulative, first + (half - 1)) < target ? splat<U>(half) : U{};
    }
    return first;
  }
};

}  // namespace fsv
