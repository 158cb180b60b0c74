// A CUDA block on the host, with its barriers, its warps' shuffles and its shared memory.
//
// Each thread is a fibre, which runs until it must wait. So no thread sees what another wrote
// unless the order happens to allow it, and a missing barrier makes the result depend on the order.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <vector>

#include "core/base/lanes.hpp"

namespace fsv {

// 0, 1, ..., count - 1, shuffled by a seed unless it is 0. The seed's negative gives the reverse.
std::vector<Index> shuffled(Index count, Index seed);

class HostBlock {
 public:
  // Whether this platform has fibres. Without them, a block can have only one thread.
  static const bool kHasFibres;

  HostBlock(int threads, Index shared_bytes, Index order);
  ~HostBlock();

  // Calls body(thread) for every thread. Throws if they do not all meet at the same waits.
  void run(const std::function<void(int)>& body);

  // For the thread that is running.
  void barrier();
  double shuffle(double x, int source);
  void* shared() { return shared_.data(); }

 private:
  struct Fibres;
  std::vector<double> shared_;
  std::unique_ptr<Fibres> fibres_;
};

// What a `Crew` needs of a GPU.
struct HostGpu {
  HostBlock* block;

  void barrier() const { block->barrier(); }
  template <class T>
  T shuffle(T x, int source) const {
    return static_cast<T>(block->shuffle(x, source));
  }
  void* shared() const { return block->shared(); }
};

}  // namespace fsv
