// The CUDA grid, run on the host: with teams of one as the "scalar" instruction set, or with whole
// blocks in shuffled order.
#include "core/base/grid.hpp"

#include "core/kernels.hpp"
#include "cpu/block.hpp"

namespace fsv {

template <class Kernel>
void run_grid_on_host(const Kernel* kernels, Index draws, const Grid& grid,
                      typename Kernel::Scalar* workspace, Index order) {
  HostBlock host(grid.threads, grid.shared_bytes, order);
  Index place = 0;
  const std::function<void(int)> body = [&](int thread) {
    const Index draw = place / grid.blocks, block = place % grid.blocks;
    run_thread(kernels[draw], grid, block, thread, HostGpu{&host},
               workspace + draw * grid.workspace);
  };
  for (const Index next : shuffled(draws * grid.blocks, order)) {
    place = next;
    host.run(body);
  }
}

#define FSV_INSTANTIATE(Kernel) \
  template void run_grid_on_host(const Kernel*, Index, const Grid&, Kernel::Scalar*, Index);
FSV_EACH_KERNEL(FSV_INSTANTIATE)

}  // namespace fsv
