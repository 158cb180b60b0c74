// Runs a kernel on vectors, across torch's threads.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>

#include "core/grid.hpp"

namespace fsv {

// In vectors.cpp, which is compiled once for each instruction set.
template <int Bytes, class Kernel>
void run_tasks(const Kernel& kernel, Index begin, Index end, void* scratch);

// torch_parallel_for. Borrowing it by address avoids both a link to torch and a second OpenMP
// runtime.
using ParallelFor = std::int32_t (*)(Index begin, Index end, Index grain,
                                     void (*body)(Index, Index, void*), void* context);

// Below this much work, waking a thread costs more than it saves.
constexpr Index kCellsPerThread = 8192;

// Returns 0, or torch's error code.
template <int Bytes, class Kernel>
std::int32_t run_on_vectors(const Kernel& kernel, ParallelFor parallel_for, Index threads) {
  struct alignas(64) Line {
    std::byte bytes[64];
  };
  struct Job {
    const Kernel& kernel;
    Index tasks, shares, lines;
    std::unique_ptr<Line[]> memory;
  };
  const Index tasks = kernel.tasks(Bytes / sizeof(typename Kernel::Scalar));
  const Index shares =
      std::max<Index>(1, std::min({threads, tasks, kernel.cells() / kCellsPerThread}));
  const Index unit = kIsTeamKernel<Kernel> ? sizeof(typename Kernel::Scalar) : Bytes;
  const Index lines = blocks(kernel.scratch() * unit, sizeof(Line));
  Job job{kernel, tasks, shares, lines, std::unique_ptr<Line[]>(new Line[shares * lines])};

  const auto body = [](Index begin, Index end, void* context) {
    const Job& job = *static_cast<Job*>(context);
    run_tasks<Bytes>(job.kernel, job.tasks * begin / job.shares, job.tasks * end / job.shares,
                     job.memory.get() + begin * job.lines);
  };
  if (shares > 1 && parallel_for) return parallel_for(0, shares, 1, body, &job);
  body(0, shares, &job);
  return 0;
}

}  // namespace fsv
