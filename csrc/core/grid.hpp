// Tasks as a grid of scalar threads. CUDA launches it, and the host runs the same code in a loop.
#pragma once

#include "core/lanes.hpp"

namespace fsv {

constexpr Index kThreadsPerBlock = 64;

template <class Kernel>
Index grid_blocks(const Kernel& kernel) {
  return blocks(kernel.tasks(1), kThreadsPerBlock);
}

// In scalars.
template <class Kernel>
Index grid_workspace(const Kernel& kernel) {
  return kernel.tasks(1) * kernel.scratch();
}

template <class Kernel, class T = typename Kernel::Scalar>
FSV_INLINE void grid_thread(const Kernel& kernel, Index block, Index thread, T* workspace) {
  const Index task = block * kThreadsPerBlock + thread, tasks = kernel.tasks(1);
  if (task >= tasks) return;
  kernel.template run<T>(task, Scratch<T>{kernel.scratch() ? workspace + task : nullptr, tasks});
}

// In cpu/grid.cpp.
template <class Kernel>
void run_grid_on_host(const Kernel& kernel, typename Kernel::Scalar* workspace);

// In cuda/launch.cu. Throws if the launch fails.
template <class Kernel>
void run_grid_on_device(const Kernel& kernel, typename Kernel::Scalar* workspace, int device,
                        std::uintptr_t stream);

}  // namespace fsv
