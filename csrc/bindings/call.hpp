// One call from Python: checks the arrays, then runs kernels where they live.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "core/grid.hpp"
#include "cpu/vectors.hpp"

namespace fsv {

namespace nb = nanobind;
using Array = nb::ndarray<nb::c_contig>;

// Best first.
inline const std::vector<std::string>& instruction_sets() {
  static const std::vector<std::string> names = [] {
    std::vector<std::string> found;
#ifdef FSV_WITH_X86
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      found.push_back("avx512");
    }
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back("avx2");
#endif
    found.push_back("baseline");
    found.push_back("scalar");
    return found;
  }();
  return names;
}

struct Target {
  std::string instruction_set;
  Index threads;
  std::uintptr_t parallel_for, stream;
  nb::callable allocate;  // a count -> an array like the others
};

template <class T>
class Call {
 public:
  Call(const Target& target, const std::vector<Array>& arrays, const std::vector<double>& numbers)
      : target_(target), arrays_(arrays), numbers_(numbers) {}

  Index threads() const { return std::max<Index>(1, target_.threads); }

  double number(std::size_t position) const { return numbers_.at(position); }

  Index extent(std::size_t position, std::size_t axis) const {
    const Array& array = arrays_.at(position);
    if (axis >= array.ndim()) {
      throw std::invalid_argument("argument " + std::to_string(position) + " has too few axes");
    }
    return static_cast<Index>(array.shape(axis));
  }

  // The next array, which must have this shape.
  template <class U = T>
  U* next(const char* name, std::initializer_list<Index> shape) {
    return checked<U>(arrays_.at(position_++), name, shape);
  }

  template <class Kernel>
  void run(const Kernel& kernel) const {
    const Array& first = arrays_.front();
    const std::string& set = target_.instruction_set;
    const bool on_host = first.device_type() == nb::device::cpu::value;
    if (on_host && set != "scalar") return run_vectors(kernel);

    const Index size = grid_workspace(kernel);
    const auto memory = nb::cast<Array>(target_.allocate(size), /*convert=*/false);
    T* workspace = checked<T>(memory, "workspace", {size});
    const nb::gil_scoped_release unlocked;
    if (on_host) return run_grid_on_host(kernel, workspace);
#ifdef FSV_WITH_CUDA
    if (first.device_type() == nb::device::cuda::value) {
      return run_grid_on_device(kernel, workspace, first.device_id(), target_.stream);
    }
#endif
    throw std::invalid_argument("this build has no kernels for the tensors' device");
  }

 private:
  template <class U>
  U* checked(const Array& array, const std::string& name,
             std::initializer_list<Index> shape) const {
    const Array& first = arrays_.front();
    if (array.dtype() != nb::dtype<U>()) {
      throw std::invalid_argument(name + " differs in dtype from the first argument");
    }
    if (array.device_type() != first.device_type() || array.device_id() != first.device_id()) {
      throw std::invalid_argument(name + " is not on the first argument's device");
    }
    if (array.ndim() != shape.size() ||
        !std::equal(shape.begin(), shape.end(), array.shape_ptr())) {
      std::string sizes;
      for (Index size : shape) sizes += (sizes.empty() ? "" : ", ") + std::to_string(size);
      throw std::invalid_argument(name + " must have shape (" + sizes + ")");
    }
    return static_cast<U*>(array.data());
  }

  template <class Kernel>
  void run_vectors(const Kernel& kernel) const {
    const std::string& set = target_.instruction_set;
    const auto& known = instruction_sets();
    if (std::find(known.begin(), known.end(), set) == known.end()) {
      throw std::invalid_argument("this machine has no instruction set named " + set);
    }
    auto runner = run_on_vectors<16, Kernel>;
#ifdef FSV_WITH_X86
    if constexpr (!std::is_base_of_v<ScalarKernel, Kernel>) {
      if (set == "avx2") runner = run_on_vectors<32, Kernel>;
      if (set == "avx512") runner = run_on_vectors<64, Kernel>;
    }
#endif
    const nb::gil_scoped_release unlocked;
    if (runner(kernel, reinterpret_cast<ParallelFor>(target_.parallel_for), target_.threads)) {
      throw std::runtime_error("torch's thread pool reported an error");
    }
  }

  const Target& target_;
  const std::vector<Array>& arrays_;
  const std::vector<double>& numbers_;
  std::size_t position_ = 0;
};

}  // namespace fsv
