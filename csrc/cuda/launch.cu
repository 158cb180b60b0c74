// The CUDA launcher of every kernel.
#include <cuda_runtime.h>

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <string>

#include "core/base/grid.hpp"
#include "core/kernels.hpp"

namespace fsv {
namespace {

void check(cudaError_t status, const char* doing) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // clears the error, unless it is one that ruins the context
  std::string message = std::string("CUDA error in ") + doing + ": " + cudaGetErrorString(status);
  if (status == cudaErrorNoKernelImageForDevice || status == cudaErrorUnsupportedPtxVersion) {
    message += ". Reinstall torchfsv from source on this machine, to build it for this card";
  }
  throw std::runtime_error(message);
}

// Makes a device current for a scope.
class DeviceScope {
 public:
  explicit DeviceScope(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "finding the current device");
    if (previous_ != device_) check(cudaSetDevice(device_), "choosing the tensors' device");
  }
  ~DeviceScope() {
    // A failure here must not pass for that of the next launch.
    if (previous_ != device_ && cudaSetDevice(previous_) != cudaSuccess) cudaGetLastError();
  }

 private:
  int device_, previous_ = 0;
};

extern __shared__ double block_memory[];

// What a `Crew` needs of a GPU. The kernels' code is also compiled for the host, which never calls
// these.
struct Device {
#ifdef __CUDA_ARCH__
  FSV_INLINE void barrier() const { __syncthreads(); }
  template <class T>
  FSV_INLINE T shuffle(T x, int source) const {
    return __shfl_sync(0xFFFFFFFF, x, source);
  }
  FSV_INLINE void* shared() const { return block_memory; }
#else
  FSV_INLINE void barrier() const {}
  template <class T>
  FSV_INLINE T shuffle(T x, int) const {
    return x;
  }
  FSV_INLINE void* shared() const { return nullptr; }
#endif
};

template <class Kernel>
struct Draws {
  Kernel kernels[kMostDraws];
};

// As a grid constant, the argument is read where it lies, and no thread makes a copy.
template <class Kernel>
__global__ void __launch_bounds__(kMostThreads)
    entry(const __grid_constant__ Draws<Kernel> draws, const __grid_constant__ Grid grid,
          typename Kernel::Scalar* workspace) {
  run_thread(draws.kernels[blockIdx.y], grid, blockIdx.x, threadIdx.x, Device{},
             workspace + blockIdx.y * grid.workspace);
}

}  // namespace

template <class Kernel>
void run_grid_on_device(const Kernel* kernels, Index count, const Grid& grid,
                        typename Kernel::Scalar* workspace, int device, std::uintptr_t stream) {
  if (grid.blocks == 0) return;
  if (grid.blocks > std::numeric_limits<int>::max()) {
    throw std::invalid_argument("the arrays are too large for one CUDA launch");
  }
  static_assert(sizeof(Draws<Kernel>) + sizeof(Grid) + 64 <= 4096, "the most that a launch takes");
  Draws<Kernel> draws{};
  std::copy_n(kernels, count, draws.kernels);
  const DeviceScope scope(device);
  const dim3 blocks(static_cast<unsigned>(grid.blocks), static_cast<unsigned>(count));
  entry<<<blocks, grid.threads, grid.shared_bytes, reinterpret_cast<cudaStream_t>(stream)>>>(
      draws, grid, workspace);
  check(cudaGetLastError(), "launching a kernel");
}

#define FSV_INSTANTIATE(Kernel)                                                             \
  template void run_grid_on_device(const Kernel*, Index, const Grid&, Kernel::Scalar*, int, \
                                   std::uintptr_t);
FSV_EACH_KERNEL(FSV_INSTANTIATE)

}  // namespace fsv
