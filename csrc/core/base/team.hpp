// Kernels whose tasks are shared by a team, with the items of one task (particles, days) in lanes.
//
// On the CPU a team is one thread with vectors. On a GPU it is a block of scalar threads. Member
// `rank` takes vectors rank, rank + size, ..., and calls `sync` before it reads what others wrote.
// Every member gets the same result from a reduction, so all take the same branches.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

// A team kernel's `scratch()` counts scalars, and its method is run<V>(task, memory, team).
struct TeamKernel {};

// Arrays in a team's memory are padded to whole vectors of any size.
FSV_INLINE Index padded(Index count) { return blocks(count, 16) * 16; }

template <class V>
FSV_INLINE V read(const ScalarOf<V>* from) {
  V x;
  __builtin_memcpy(&x, from, sizeof(V));
  return x;
}

template <class V>
FSV_INLINE void write(ScalarOf<V>* to, V x) {
  __builtin_memcpy(to, &x, sizeof(V));
}

// from[index] in each lane. The indices are whole numbers.
template <class V>
FSV_INLINE V gather(const ScalarOf<V>* from, V index) {
#ifdef FSV_MASKED_MOVES
  if constexpr (sizeof(ScalarOf<V>) == 4 && sizeof(V) == 64) {
    using Whole = typename Vector<std::int32_t, sizeof(V)>::type;
    const auto whole = reinterpret<__m512i>(__builtin_convertvector(index, Whole));
    return _mm512_mask_i32gather_ps(V{}, 0xFFFF, whole, from, 4);
  }
  if constexpr (sizeof(ScalarOf<V>) == 4 && sizeof(V) == 32) {
    return _mm256_i32gather_ps(from, _mm256_cvttps_epi32(index), 4);
  }
#endif
  V x{};
  FSV_UNROLL
  for (Index j = 0; j < kWidth<V>; ++j) set_lane(x, j, from[std::int32_t(lane(index, j))]);
  return x;
}

// The sum of the lanes, or the largest.
template <bool Largest, class V>
FSV_INLINE double fold(V x) {
  if constexpr (kWidth<V> == 1) {
    return lane(x, 0);
  } else {
#ifndef __CUDACC__
    using T = ScalarOf<V>;
    using Half = std::conditional_t<kWidth<V> == 2, T, typename Vector<T, sizeof(V) / 2>::type>;
    Half halves[2];
    __builtin_memcpy(halves, &x, sizeof(V));
    return fold<Largest>(Largest ? at_least(halves[0], halves[1]) : halves[0] + halves[1]);
#endif
  }
}

struct Solo {
  static constexpr Index rank = 0, size = 1;

  FSV_INLINE void sync() const {}
  FSV_INLINE double sum_before(double) const { return 0; }
  template <class V>
  FSV_INLINE double sum(V x) const {
    return fold<false>(x);
  }
  template <class V>
  FSV_INLINE double largest(V x) const {
    return fold<true>(x);
  }
};

// Scalar threads that meet at `barrier()`. Each reduction is also a sync.
template <class Barrier>
struct Crew {
  Index rank, size;
  double* exchange;  // one place for each member
  Barrier barrier;

  FSV_INLINE void sync() const { barrier(); }
  FSV_INLINE double sum_before(double x) const { return combine<false>(x, rank); }
  FSV_INLINE double sum(double x) const { return combine<false>(x, size); }
  FSV_INLINE double largest(double x) const { return combine<true>(x, size); }

 private:
  template <bool Largest>
  FSV_INLINE double combine(double x, Index members) const {
    exchange[rank] = x;
    sync();
    double result = Largest ? exchange[0] : 0;
    for (Index j = 0; j < members; ++j) {
      result = Largest ? at_least(result, exchange[j]) : result + exchange[j];
    }
    sync();
    return result;
  }
};

}  // namespace fsv
