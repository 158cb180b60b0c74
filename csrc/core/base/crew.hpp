// A team of GPU threads. It offers what `Solo` does on the CPU: see core/base/team.hpp.
//
// Every thread of a block must make the same calls, in the same order, unless teams are of one.
// `Gpu` gives the hardware:
//
//   barrier()           waits for the whole block, and orders its memory
//   shuffle(x, source)  the x of that lane of the warp, all of whose lanes must call it
//   shared()            the block's shared memory
//
// cuda/launch.cu has the real ones, and cpu/block.hpp the same on the host.
#pragma once

#include <new>

#include "core/base/team.hpp"

// On the host these functions only serve tests, and inlining them would slow the build.
#ifdef __CUDACC__
#define FSV_COLLECTIVE FSV_INLINE
#else
#define FSV_COLLECTIVE FSV_CALLED
#endif

namespace fsv {

// The lanes of one warp, which together stand for a vector. Warps need not keep in step.
template <class Gpu>
struct Warp {
  Gpu gpu;
  int rank, size;
  int index, count;  // among the warps of the team

  // Only the lane of rank 0 may rely on it. It is not a sync.
  template <class T>
  FSV_COLLECTIVE T sum(T x) const {
    for (int distance = 1; distance < size; distance *= 2) x += gpu.shuffle(x, rank ^ distance);
    return x;
  }
};

// `size` and `stride` are powers of 2. A team lies within one warp, or else size * stride is the
// number of threads in the block.
template <class Gpu, class Scalar>
struct Crew {
  static constexpr bool kIsSolo = false;
  Gpu gpu;
  int thread, threads;  // in the block
  int rank, size;       // in the team
  int stride;           // from one member's thread to the next one's
  bool idle;            // whether the team only pads the last block

  FSV_INLINE void sync() const {
    if (size > 1) gpu.barrier();
  }

  template <class T>
  FSV_INLINE T total(T x) const {
    return size == 1 ? x : reduce<false>(x);
  }
  template <class T>
  FSV_INLINE T highest(T x) const {
    return size == 1 ? x : reduce<true>(x);
  }

  // A thread has one lane, so there is nothing more to fold.
  template <class T>
  FSV_INLINE double sum(T x) const {
    return total(x);
  }
  template <class T>
  FSV_INLINE double largest(T x) const {
    return highest(x);
  }

  FSV_INLINE bool any_lane(bool holds) const {
    if (size == 1) return holds;
    const Crew block{gpu, thread, threads, thread, threads, 1, false};
    return block.highest(holds ? 1.0f : 0.0f) > 0;
  }

  // For a team that is a whole block: a scan in each warp, then the earlier warps' totals.
  FSV_COLLECTIVE double sum_before(double x) const {
    if (size == 1) return 0;
    const int place = thread % kWarp;
    for (int distance = 1; distance < kWarp; distance *= 2) {
      const double earlier = gpu.shuffle(x, (place + kWarp - distance) % kWarp);
      if (place >= distance) x += earlier;
    }
    const double previous = gpu.shuffle(x, (place + kWarp - 1) % kWarp);
    double* const of_warps = static_cast<double*>(gpu.shared());
    if (place == kWarp - 1) of_warps[thread / kWarp] = x;
    sync();
    double sum = 0;
    for (int warp = 0; warp < thread / kWarp; ++warp) sum += of_warps[warp];
    sync();
    return place ? sum + previous : sum;
  }

  // For a team that is a whole block.
  FSV_INLINE Warp<Gpu> warp() const {
    return {gpu, rank % kWarp, int(smaller(size, kWarp)), rank / kWarp, int(blocks(size, kWarp))};
  }

  // For a team that is a whole block. The object lies in shared memory, after what reductions use.
  // A copy on each thread's stack would not fit in the cache.
  template <class Object, class Use, class... Arguments>
  FSV_INLINE void with_common(Use use, Arguments... arguments) const {
    void* const place = static_cast<double*>(gpu.shared()) + threads;
    if (rank == 0) new (place) Object(arguments...);
    sync();
    use(*static_cast<const Object*>(place));
  }

  // Calls use(of), where of(rank) is the `own` of that member.
  template <class X, class Use>
  FSV_INLINE void exchange(const X& own, Use use) const {
    static_assert(sizeof(X) <= kMostPassed * sizeof(Scalar));
    X* const all = static_cast<X*>(gpu.shared());
    all[thread] = own;
    sync();
    use([&](int member) FSV_LAMBDA { return all[thread + (member - rank) * stride]; });
    sync();
  }

 private:
  // By shuffles within a warp, and through shared memory between warps.
  template <bool Highest, class T>
  FSV_COLLECTIVE T reduce(T x) const {
    const auto combine = [](T a, T b) FSV_LAMBDA { return Highest ? at_least(a, b) : a + b; };
    const int place = thread % kWarp, reach = size * stride;
    int distance = stride;
    for (; distance < reach && distance < kWarp; distance *= 2) {
      x = combine(x, gpu.shuffle(x, place ^ distance));
    }
    if (reach <= kWarp) {
      // Every member takes the leader's result, in case they have rounded differently.
      x = gpu.shuffle(x, place - rank * stride);
    } else {
      T* const all = static_cast<T*>(gpu.shared());
      all[thread] = x;
      sync();
      const int leader = thread - rank * stride;
      x = all[leader];
      for (int other = leader + distance; other < reach; other += distance) {
        x = combine(x, all[other]);
      }
    }
    sync();
    return x;
  }
};

}  // namespace fsv
