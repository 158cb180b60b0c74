// Particles' weights, their random numbers, and resampling. Every particle filter uses these.
#pragma once

#include "core/base/random.hpp"
#include "core/base/team.hpp"
#include "core/model/process.hpp"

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
      sum += w;
      squares += w * w;
    });
    const double total = team.sum(sum);
    // If even the best particle is impossible, the weights are equal but mean nothing.
    return {total, peak > T(-1e29f) ? total * total / team.sum(squares) : 1};
  }

  // Prepares `find` and `spread`.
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

  // Systematic resampling: to[i] = from[find((i + start) / count)], in one pass and no search.
  // It may write a vector beyond the end of `to`.
  FSV_INLINE void spread(T start, const T* from, T* to) const {
    const Index n = count, share = blocks(n, team.size), first = smaller(team.rank * share, n),
                last = smaller(first + share, n);
    const T* const sums = cumulative;
    const double total = sums[n - 1], scale = double(n) / total, shift = 1 - double(start);
    const auto filled = [&](Index j) FSV_LAMBDA {
      return sums[j] < total ? smaller(Index(sums[j] * scale + shift), n) : n;
    };
    Index i = first ? filled(first - 1) : 0;
    for (Index j = first; j < last; ++j) {
      const Index end = filled(j);
      const V copies = splat<V>(from[j]);
      // A vector is written even if it is not needed, to save a branch. The next overwrites it.
      if (kWidth<V> > 1) write(to + i, copies), i += kWidth<V>;
      for (; i < end; i += kWidth<V>) write(to + i, copies);
      i = end;
    }
    team.sync();
  }
};

}  // namespace fsv
