// Tasks as a grid of scalar threads. CUDA launches it, and the host runs the same code.
//
// A task of an ordinary kernel is one thread. A task of a team kernel is one block, and blocks take
// further tasks in turn, which bounds the workspace.
#pragma once

#include "core/base/team.hpp"

namespace fsv {

constexpr Index kThreadsPerBlock = 64, kThreadsPerTeam = 32, kMostTeams = 2048;

template <class Kernel>
constexpr bool kIsTeamKernel = std::is_base_of_v<TeamKernel, Kernel>;

template <class Kernel>
Index grid_blocks(const Kernel& kernel) {
  return kIsTeamKernel<Kernel> ? smaller(kernel.tasks(1), kMostTeams)
                               : blocks(kernel.tasks(1), kThreadsPerBlock);
}

// In scalars.
template <class Kernel>
Index grid_workspace(const Kernel& kernel) {
  return (kIsTeamKernel<Kernel> ? grid_blocks(kernel) : kernel.tasks(1)) * kernel.scratch();
}

template <class Kernel, class T = typename Kernel::Scalar>
FSV_INLINE void grid_thread(const Kernel& kernel, Index block, Index thread, T* workspace) {
  const Index task = block * kThreadsPerBlock + thread, tasks = kernel.tasks(1);
  if (task >= tasks) return;
  kernel.template run<T>(task, Scratch<T>{kernel.scratch() ? workspace + task : nullptr, tasks});
}

template <class Kernel, class Team, class T = typename Kernel::Scalar>
FSV_INLINE void team_thread(const Kernel& kernel, Index block, Index block_count, const Team& team,
                            T* workspace) {
  for (Index task = block; task < kernel.tasks(1); task += block_count) {
    kernel.template run<T>(task, workspace + block * kernel.scratch(), team);
    team.sync();
  }
}

// In cpu/grid.cpp.
template <class Kernel>
void run_grid_on_host(const Kernel& kernel, typename Kernel::Scalar* workspace);

// In cuda/launch.cu. Throws if the launch fails.
template <class Kernel>
void run_grid_on_device(const Kernel& kernel, typename Kernel::Scalar* workspace, int device,
                        std::uintptr_t stream);

}  // namespace fsv
