// Kernels whose tasks are shared by a team. On the CPU a team is one thread with vectors, `Solo`.
// On a GPU it is many scalar threads, a `Crew` (core/base/crew.hpp).
//
// In a team kernel, the lanes hold the items of one task, such as its particles. Member `rank`
// takes vectors rank, rank + size, ...
//
// In a split kernel, the lanes hold independent series or days, as in a plain kernel. On a GPU
// those are too few, so the members split the loop that each one runs.
//
// A member calls `sync` before it reads what others wrote. A reduction is also a sync, and gives
// every member the same result, so all take the same branches.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

constexpr int kWarp = 32, kMostThreads = 256;

// A member passes at most this many numbers to the others at one time.
constexpr int kMostPassed = 10;

// A team kernel's `scratch()` counts scalars, and its method is run<V>(task, memory, team). On a
// GPU its team has `members()`, from `team_size`.
struct TeamKernel {
  // The size of the object that it gets from `with_common`, if any.
  static constexpr Index kCommonBytes = 0;
};

// A split kernel names what its lanes are as its `kSplit`, and its method is run<V>(task, memory,
// team). On a GPU its team has `members()`, from `split_size`. Its `scratch` takes that number.
enum class Split {
  kNone,
  // A lane is a column of arrays. Each member takes a `Part` of the rows, and all share the memory.
  kColumns,
  // A lane is a row. The members take its columns in turn, and each has memory of its own.
  kRows
};

template <class Kernel, class = void>
constexpr Split kSplitOf = Split::kNone;
template <class Kernel>
constexpr Split kSplitOf<Kernel, std::void_t<decltype(Kernel::kSplit)>> = Kernel::kSplit;

template <class Kernel>
constexpr bool kIsTeamKernel = std::is_base_of_v<TeamKernel, Kernel>;
template <class Kernel>
constexpr bool kHasTeams = kIsTeamKernel<Kernel> || kSplitOf<Kernel> != Split::kNone;

template <class Kernel>
FSV_INLINE Index scratch_of(const Kernel& kernel, [[maybe_unused]] int members) {
  if constexpr (kSplitOf<Kernel> == Split::kNone) {
    return kernel.scratch();
  } else {
    return kernel.scratch(members);
  }
}

// A thread for each item, in whole warps, as far as a block allows.
FSV_INLINE int team_size(Index items) {
  int size = kWarp;
  while (size < items && size < kMostThreads) size *= 2;
  return size;
}

// Fewer items than this would not pay for a member's share of the reductions.
constexpr Index kItemsPerMember = 8;

// At most a warp's worth, so that a block's 8 tasks span a 32-byte sector of memory.
FSV_INLINE int split_size(Index items, Index fewest_each = kItemsPerMember) {
  int size = 1;
  while (2 * size * fewest_each <= items && size < kWarp) size *= 2;
  return size;
}

// Arrays in a team's memory are padded to whole vectors of any size.
FSV_INLINE Index padded(Index count) { return blocks(count, 16) * 16; }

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
  static constexpr bool kIsSolo = true, idle = false;
  static constexpr int rank = 0, size = 1;
  static constexpr int index = 0, count = 1;  // it is also its own one warp

  FSV_INLINE void sync() const {}
  FSV_INLINE Solo warp() const { return {}; }

  // Over the members, in each lane.
  template <class V>
  FSV_INLINE V total(V x) const {
    return x;
  }
  template <class V>
  FSV_INLINE V highest(V x) const {
    return x;
  }

  // Over the members and the lanes.
  template <class V>
  FSV_INLINE double sum(V x) const {
    return fold<false>(x);
  }
  template <class V>
  FSV_INLINE double largest(V x) const {
    return fold<true>(x);
  }

  // Over the members of lower rank.
  FSV_INLINE double sum_before(double) const { return 0; }

  // Calls use(object) with one object for the whole team, made from the arguments.
  template <class Object, class Use, class... Arguments>
  FSV_INLINE void with_common(Use use, Arguments... arguments) const {
    use(Object(arguments...));
  }

  // Whether it holds in any of the lanes that must run in step: a vector's, or a whole block's.
  template <class Mask>
  FSV_INLINE bool any_lane(Mask holds) const {
    return any(holds);
  }
};

// A task's lanes in a split kernel. An idle team has none, but still meets the others at barriers.
template <class V, class Team>
FSV_INLINE Block<V> lanes_of(const Team& team, Index index, Index extent) {
  return Block<V>(index, extent).only_if(!team.idle);
}

// The lanes through which to store a result that every member holds.
template <class V, class Team>
FSV_INLINE Block<V> if_leader(const Team& team, const Block<V>& lanes) {
  return lanes.only_if(team.rank == 0);
}

// One member's rows under `Split::kColumns`. The last members may have none.
struct Part : Span {
  int parts;  // how many members have some
};

// Each part starts a multiple of `kItemsPerMember` rows after the first.
template <class Team>
FSV_INLINE Part part_of([[maybe_unused]] const Team& team, Span all) {
  if constexpr (Team::kIsSolo) {
    return {all, 1};
  } else {
    if (all.count() == 0) return {all, 0};
    const Index length = kItemsPerMember * blocks(all.count(), kItemsPerMember * team.size);
    const Index first = smaller(all.first + team.rank * length, all.end);
    return {{first, smaller(first + length, all.end)}, int(blocks(all.count(), length))};
  }
}

// Under `Split::kRows`, how many of the columns a member has, and which one is its j-th.
template <class Team>
FSV_INLINE Index own_count(const Team& team, Index columns) {
  return blocks(columns - team.rank, team.size);
}
template <class Team>
FSV_INLINE Index own_column(const Team& team, Index j) {
  return team.rank + j * team.size;
}

// Reads a member's own columns of a table that has a row for each lane, into out[0], out[1], ...
template <class V, class Team, class T>
FSV_INLINE void read_own(const Team& team, const Block<V>& lanes, const T* table, Index stride,
                         Index columns, Scratch<V> out) {
  if constexpr (Team::kIsSolo) {
    lanes.read_rows(table, stride, columns, out);
  } else {
    for (Index j = 0; j < own_count(team, columns); ++j) {
      out[j] = lanes.gather(table + own_column(team, j), stride);
    }
  }
}

// Writes rows that every member holds whole. Each writes its own columns of them.
template <class V, class Team, class T>
FSV_INLINE void write_together(const Team& team, const Block<V>& lanes, T* table, Index stride,
                               Index columns, Scratch<V> in) {
  if constexpr (Team::kIsSolo) {
    lanes.write_rows(table, stride, columns, in);
  } else {
    for (Index i = team.rank; i < columns; i += team.size) lanes.scatter(table + i, stride, in[i]);
  }
}

}  // namespace fsv
