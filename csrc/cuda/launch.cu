// The CUDA launcher of every kernel.
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "core/base/grid.hpp"
#include "core/kernels.hpp"

namespace fsv {
namespace {

void check(cudaError_t status) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA error: ") + cudaGetErrorString(status));
  }
}

// Makes a device current for a scope.
class DeviceScope {
 public:
  explicit DeviceScope(int device) : device_(device) {
    check(cudaGetDevice(&previous_));
    if (previous_ != device_) check(cudaSetDevice(device_));
  }
  ~DeviceScope() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }

 private:
  int device_, previous_ = 0;
};

struct BlockBarrier {
  FSV_INLINE void operator()() const {
#ifdef __CUDA_ARCH__
    __syncthreads();
#endif
  }
};

template <class Kernel>
__global__ void __launch_bounds__(kThreadsPerBlock)
    entry(const Kernel kernel, typename Kernel::Scalar* workspace) {
  if constexpr (kIsTeamKernel<Kernel>) {
    __shared__ double exchange[kThreadsPerTeam];
    const Crew<BlockBarrier> team{threadIdx.x, kThreadsPerTeam, exchange, {}};
    team_thread(kernel, blockIdx.x, gridDim.x, team, workspace);
  } else {
    grid_thread(kernel, blockIdx.x, threadIdx.x, workspace);
  }
}

}  // namespace

template <class Kernel>
void run_grid_on_device(const Kernel& kernel, typename Kernel::Scalar* workspace, int device,
                        std::uintptr_t stream) {
  const auto count = static_cast<unsigned>(grid_blocks(kernel));
  if (count == 0) return;
  const DeviceScope scope(device);
  const unsigned threads = kIsTeamKernel<Kernel> ? kThreadsPerTeam : kThreadsPerBlock;
  entry<<<count, threads, 0, reinterpret_cast<cudaStream_t>(stream)>>>(kernel, workspace);
  check(cudaGetLastError());
}

#define FSV_INSTANTIATE(Kernel) \
  template void run_grid_on_device(const Kernel&, Kernel::Scalar*, int, std::uintptr_t);
FSV_EACH_KERNEL(FSV_INSTANTIATE)

}  // namespace fsv
