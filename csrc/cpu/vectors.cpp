// Every kernel at one vector size. The build sets FSV_VECTOR_BYTES and the matching flags.
#include "cpu/vectors.hpp"

#include "core/kernels.hpp"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace fsv {
namespace {

// Messages decay geometrically across missing days, and x86 is slow on the subnormal numbers that
// they pass through. This reads and writes those as 0 for a scope.
struct FlushSubnormals {
#ifdef __SSE2__
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace

template <int Bytes, class Kernel>
void run_tasks(const Kernel& kernel, Index begin, Index end, void* scratch) {
  using V = typename Vector<typename Kernel::Scalar, Bytes>::type;
  [[maybe_unused]] const FlushSubnormals scope;
  // No store can alias a local copy, so its sizes and pointers stay in registers.
  const Kernel local = kernel;
  for (Index task = begin; task < end; ++task) {
    if constexpr (kIsTeamKernel<Kernel>) {
      local.template run<V>(task, static_cast<ScalarOf<V>*>(scratch), Solo{});
    } else if constexpr (kHasTeams<Kernel>) {
      local.template run<V>(task, Scratch<V>{static_cast<V*>(scratch), 1}, Solo{});
    } else {
      local.template run<V>(task, Scratch<V>{static_cast<V*>(scratch), 1});
    }
  }
}

#define FSV_INSTANTIATE(Kernel) \
  template void run_tasks<FSV_VECTOR_BYTES>(const Kernel&, Index, Index, void*);
FSV_EACH_LANE_KERNEL(FSV_INSTANTIATE)
#if FSV_VECTOR_BYTES == 16
FSV_EACH_SCALAR_KERNEL(FSV_INSTANTIATE)
#endif

}  // namespace fsv
