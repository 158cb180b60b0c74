// Runs kernels on vectors, across torch's threads.
#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <memory>

#include "core/base/grid.hpp"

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

// A kernel at one vector size, with its type erased.
struct Stage {
  Index tasks, cells, scratch_bytes;
  std::function<void(Index begin, Index end, void* scratch)> run;
};

template <int Bytes, class Kernel>
Stage stage_of(const Kernel& kernel) {
  constexpr Index size = sizeof(typename Kernel::Scalar);
  return {kernel.tasks(Bytes / size), kernel.cells(),
          scratch_of(kernel, 1) * (kIsTeamKernel<Kernel> ? size : Bytes),
          [kernel](Index begin, Index end, void* scratch) {
            run_tasks<Bytes>(kernel, begin, end, scratch);
          }};
}

// Runs `count` stages of one size, which lie `stride` apart and do not depend on each other. A
// thread takes neighbouring tasks, so it keeps the same draws from kernel to kernel, in its cache.
// Returns 0, or torch's error code.
inline std::int32_t run_together(const Stage* stages, Index count, Index stride,
                                 ParallelFor parallel_for, Index threads) {
  struct alignas(64) Line {
    std::byte bytes[64];
  };
  struct Job {
    const Stage* stages;
    Index stride, tasks, shares, lines;
    std::unique_ptr<Line[]> memory;
  };
  const Index tasks = count * stages->tasks, lines = blocks(stages->scratch_bytes, sizeof(Line));
  const Index shares =
      std::max<Index>(1, std::min({threads, tasks, count * stages->cells / kCellsPerThread}));
  Job job{stages, stride, tasks, shares, lines, std::unique_ptr<Line[]>(new Line[shares * lines])};

  const auto body = [](Index begin, Index end, void* context) {
    const Job& job = *static_cast<Job*>(context);
    const Index each = job.stages->tasks, last = job.tasks * end / job.shares;
    for (Index task = job.tasks * begin / job.shares; task < last;) {
      const Index first = task % each, stop = smaller(each, first + last - task);
      job.stages[task / each * job.stride].run(first, stop, job.memory.get() + begin * job.lines);
      task += stop - first;
    }
  };
  if (shares > 1 && parallel_for) return parallel_for(0, shares, 1, body, &job);
  body(0, shares, &job);
  return 0;
}

}  // namespace fsv
