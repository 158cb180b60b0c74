// The CUDA grid, run on the host: the "scalar" instruction set.
#include "core/base/grid.hpp"

#include "core/kernels.hpp"

namespace fsv {

template <class Kernel>
void run_grid_on_host(const Kernel& kernel, typename Kernel::Scalar* workspace) {
  for (Index block = 0; block < grid_blocks(kernel); ++block) {
    if constexpr (kIsTeamKernel<Kernel>) {
      // tests/native runs whole teams, on real threads.
      double exchange;
      const auto alone = [] {};
      team_thread(kernel, block, grid_blocks(kernel), Crew<decltype(alone)>{0, 1, &exchange, alone},
                  workspace);
    } else {
      for (Index thread = 0; thread < kThreadsPerBlock; ++thread) {
        grid_thread(kernel, block, thread, workspace);
      }
    }
  }
}

#define FSV_INSTANTIATE(Kernel) template void run_grid_on_host(const Kernel&, Kernel::Scalar*);
FSV_EACH_KERNEL(FSV_INSTANTIATE)

}  // namespace fsv
