// Tasks as a grid of scalar threads. CUDA launches it, and the host runs the same code.
//
// A task of a plain kernel is one thread, and one of a split kernel is a team of threads. A block
// holds several such tasks. A task of a team kernel is a whole block, and blocks take further
// tasks in turn, which bounds the workspace.
#pragma once

#include "core/base/crew.hpp"

namespace fsv {

constexpr Index kMostTeams = 2048;

// Small blocks spread a small kernel over more of the card.
constexpr int kThreadsOfSmallBlock = 64;

// How a kernel's tasks are laid out as threads.
struct Grid {
  Index tasks, blocks;
  int threads;         // in a block
  int members;         // in a task's team
  Index scratch;       // in scalars: a task's, or under `Split::kRows` a thread's
  Index workspace;     // in scalars
  Index shared_bytes;  // for each block

  FSV_INLINE int tasks_per_block() const { return threads / members; }
};

// Without `whole_teams` a block is one thread, which needs no barriers.
template <class Kernel>
Grid grid_of(const Kernel& kernel, bool whole_teams) {
  constexpr Split split = kSplitOf<Kernel>;
  Grid grid{kernel.tasks(1), 0, 1, 1, 0, 0, 0};
  if (whole_teams) {
    if constexpr (kHasTeams<Kernel>) grid.members = kernel.members();
    grid.threads = kThreadsOfSmallBlock;
    if (kIsTeamKernel<Kernel>) grid.threads = grid.members;
    if (split == Split::kColumns && grid.members > 1) grid.threads = kMostThreads;
  }
  grid.blocks = blocks(grid.tasks, grid.tasks_per_block());
  if (kIsTeamKernel<Kernel>) grid.blocks = smaller(grid.blocks, kMostTeams);

  const Index owners = split == Split::kRows ? grid.threads : grid.tasks_per_block();
  grid.scratch = scratch_of(kernel, grid.members);
  grid.workspace = grid.blocks * owners * grid.scratch;
  const Index passed = kMostPassed * sizeof(typename Kernel::Scalar);
  grid.shared_bytes = grid.threads * (split == Split::kColumns ? passed : sizeof(double));
  if constexpr (kIsTeamKernel<Kernel>) grid.shared_bytes += Kernel::kCommonBytes;
  return grid;
}

// What one thread of the grid does.
template <class Kernel, class Gpu, class T = typename Kernel::Scalar>
FSV_INLINE void run_thread(const Kernel& kernel, const Grid& grid, Index block, int thread, Gpu gpu,
                           T* workspace) {
  const int members = grid.members, threads = grid.threads, each = grid.tasks_per_block();
  if constexpr (kIsTeamKernel<Kernel>) {
    const Crew<Gpu, T> team{gpu, thread, threads, thread, members, 1, false};
    for (Index task = block; task < grid.tasks; task += grid.blocks) {
      kernel.template run<T>(task, workspace + block * grid.scratch, team);
      team.sync();
    }
  } else {
    // The threads that are neighbours in a warp are those whose addresses are neighbours.
    constexpr bool by_rows = kSplitOf<Kernel> == Split::kRows;
    const int slot = by_rows ? thread / members : thread % each;
    const Index task = block * each + slot;
    const int owners = by_rows ? threads : each, owner = by_rows ? thread : slot;
    const Index size = grid.scratch;
    const Scratch<T> memory{size ? workspace + block * owners * size + owner : nullptr, owners};
    const bool idle = task >= grid.tasks;
    if constexpr (kHasTeams<Kernel>) {
      const int rank = by_rows ? thread % members : thread / each;
      const Crew<Gpu, T> team{gpu, thread, threads, rank, members, by_rows ? 1 : each, idle};
      kernel.template run<T>(idle ? 0 : task, memory, team);
    } else if (!idle) {
      kernel.template run<T>(task, memory);
    }
  }
}

// A launch runs one kernel for each of up to this many draws, which have the same sizes.
constexpr Index kMostDraws = 8;

// In cpu/grid.cpp. The workspace has `grid.workspace` scalars for each draw. `order` seeds the
// order of the blocks and of their threads, and its negative reverses both.
template <class Kernel>
void run_grid_on_host(const Kernel* kernels, Index draws, const Grid& grid,
                      typename Kernel::Scalar* workspace, Index order);

// In cuda/launch.cu. It does not wait for the kernel, and throws if the launch fails.
template <class Kernel>
void run_grid_on_device(const Kernel* kernels, Index draws, const Grid& grid,
                        typename Kernel::Scalar* workspace, int device, std::uintptr_t stream);

}  // namespace fsv
