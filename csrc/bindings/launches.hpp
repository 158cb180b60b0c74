// Where a call runs, and its launches on a grid of threads: a GPU's, or the same on the host.
#pragma once

#include <cxxabi.h>
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>
#include <typeinfo>
#include <vector>

#include "core/base/grid.hpp"

namespace fsv {

namespace nb = nanobind;

using Array = nb::ndarray<nb::c_contig>;

#ifdef FSV_WITH_CUDA
constexpr bool kWithCuda = true;
#else
constexpr bool kWithCuda = false;
#endif

struct Target {
  std::string instruction_set;
  Index threads;
  std::uintptr_t parallel_for, stream;
  nb::callable allocate;  // a count -> an array like the others
  // If not 0, the host runs a GPU's whole blocks, in the order that this seeds.
  Index block_order = 0;
  // None, or it is called after each launch: see `Launch` in torchfsv/ops/_backend.py.
  nb::object observe = nb::none();

  bool is_grid() const { return instruction_set == "scalar" || block_order != 0; }
};

// One kernel of a call, for all its draws.
class Launch {
 public:
  virtual ~Launch() = default;

  // On the device of `like`, and in its dtype.
  void run(const Target& target, const Array& like) const {
    const bool on_host = like.device_type() == nb::device::cpu::value;
    if (!on_host && !(kWithCuda && like.device_type() == nb::device::cuda::value)) {
      throw std::invalid_argument("this build has no kernels for the tensors' device");
    }
    const Grid grid = layout(!on_host || target.block_order != 0);
    for (Index first = 0; first < draws(); first += kMostDraws) {
      const Span batch{first, smaller(first + kMostDraws, draws())};
      const Index size = batch.count() * grid.workspace;
      const Array memory = size ? workspace(target, like, size) : Array();
      void* const data = size ? memory.data() : nullptr;
      // These bytes are NaN, so that a read before a write shows.
      if (on_host && size && target.block_order) std::memset(data, 0xFF, memory.nbytes());
      {
        const nb::gil_scoped_release unlocked;
        if (on_host) {
          run_on_host(batch, grid, data, target.block_order);
        } else {
          run_on_device(batch, grid, data, like.device_id(), target.stream);
        }
      }
      if (!target.observe.is_none()) report(target, layout(true), batch.count());
    }
  }

 protected:
  virtual Index draws() const = 0;
  virtual Grid layout(bool whole_teams) const = 0;
  virtual void run_on_host(Span batch, const Grid&, void* workspace, Index order) const = 0;
  virtual void run_on_device(Span batch, const Grid&, void* workspace, int device,
                             std::uintptr_t stream) const = 0;

 private:
  static Array workspace(const Target& target, const Array& like, Index size) {
    const auto memory = nb::cast<Array>(target.allocate(size), /*convert=*/false);
    if (memory.dtype() != like.dtype() || static_cast<Index>(memory.size()) != size ||
        memory.device_type() != like.device_type() || memory.device_id() != like.device_id()) {
      throw std::invalid_argument("the workspace is not like the first argument");
    }
    return memory;
  }

  void report(const Target& target, const Grid& grid, Index count) const {
    // The name is that of the kernel within "fsv::KernelLaunch<fsv::PathForward<float> >".
    char* const text = abi::__cxa_demangle(typeid(*this).name(), nullptr, nullptr, nullptr);
    const std::string type = text;
    std::free(text);
    const std::size_t first = type.rfind("::") + 2;
    const Index working = smaller(grid.tasks * grid.members, grid.blocks * grid.threads);
    target.observe(nb::str(type.c_str() + first, type.rfind('<') - first), count * grid.blocks,
                   grid.threads, grid.members, count * working);
  }
};

template <class Kernel>
class KernelLaunch : public Launch {
 public:
  void add(const Kernel& kernel) { kernels_.push_back(kernel); }

 private:
  using T = typename Kernel::Scalar;

  Index draws() const override { return static_cast<Index>(kernels_.size()); }
  Grid layout(bool whole_teams) const override { return grid_of(kernels_.front(), whole_teams); }

  void run_on_host(Span batch, const Grid& grid, void* workspace, Index order) const override {
    run_grid_on_host(&kernels_[batch.first], batch.count(), grid, static_cast<T*>(workspace),
                     order);
  }

  void run_on_device(Span batch, const Grid& grid, void* workspace, int device,
                     std::uintptr_t stream) const override {
    if constexpr (kWithCuda) {
      run_grid_on_device(&kernels_[batch.first], batch.count(), grid, static_cast<T*>(workspace),
                         device, stream);
    }
  }

  std::vector<Kernel> kernels_;
};

}  // namespace fsv
