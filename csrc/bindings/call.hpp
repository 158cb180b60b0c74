// One call from Python: checks the arrays, then runs kernels where they live.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "bindings/arguments.hpp"
#include "bindings/launches.hpp"
#include "cpu/vectors.hpp"

namespace fsv {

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

template <class T>
class Call {
 public:
  Call(const Target& target, Arguments<Array>& arrays, Arguments<double>& numbers)
      : target_(target), arrays_(arrays), numbers_(numbers) {}

  // Calls `function` once for each draw, then runs the kernels that it gave to `run`.
  void perform(void (*function)(Call&)) {
    for (draw_ = 0; draw_ < std::max<Index>(1, draws_); ++draw_) {
      given_ = 0;
      function(*this);
    }
    for (const auto& launch : launches_) launch->run(target_, arrays_.first());
    const Index count = draw_, each = static_cast<Index>(stages_.size()) / count;
    const auto parallel_for = reinterpret_cast<ParallelFor>(target_.parallel_for);
    const nb::gil_scoped_release unlocked;
    for (Index j = 0; j < each; ++j) {
      if (run_together(&stages_[j], count, each, parallel_for, target_.threads)) {
        throw std::runtime_error("torch's thread pool reported an error");
      }
    }
  }

  // If that argument has an axis before its usual `rank`, the axis holds draws. Any other array may
  // then have it too, and every output must.
  void allow_draws(const char* name, std::size_t rank) {
    if (arrays_[name].ndim() != rank + 1) return;
    draws_ = extent(name, 0);
    if (draws_ < 1) throw std::invalid_argument("a batch must hold at least one draw");
  }

  // For each draw.
  Index threads() const {
    return std::max<Index>(1, blocks(target_.threads, std::max<Index>(1, draws_)));
  }

  double number(const char* name) { return numbers_[name]; }
  Index integer(const char* name) { return static_cast<Index>(number(name)); }
  bool flag(const char* name) { return number(name) != 0; }

  // A negative axis counts from the end.
  Index extent(const char* name, Index axis) {
    const Array& array = arrays_[name];
    const Index rank = static_cast<Index>(array.ndim());
    if (axis >= rank || axis < -rank) {
      throw std::invalid_argument(std::string(name) + " has too few axes");
    }
    return static_cast<Index>(array.shape(axis < 0 ? rank + axis : axis));
  }

  // The array of this name, which must have this shape.
  template <class U = T>
  U* array(const char* name, std::initializer_list<Index> shape) {
    return checked<U>(arrays_[name], name, shape);
  }

  // Kernels run in the order given, after the function has returned. It must have looked up every
  // argument by now, so that an unknown one is refused.
  template <class Kernel>
  void run(const Kernel& kernel) {
    arrays_.refuse_unread();
    numbers_.refuse_unread();
    const bool on_host = arrays_.first().device_type() == nb::device::cpu::value;
    if (on_host && !target_.is_grid()) return stages_.push_back(on_vectors(kernel));
    // Every draw gives the same kernels, in the same order.
    if (draw_ == 0) launches_.push_back(std::make_unique<KernelLaunch<Kernel>>());
    static_cast<KernelLaunch<Kernel>&>(*launches_[given_++]).add(kernel);
  }

 private:
  template <class U>
  U* checked(const Array& array, const char* name, std::initializer_list<Index> shape) const {
    const Array& first = arrays_.first();
    if (array.dtype() != nb::dtype<U>()) {
      throw std::invalid_argument(std::string(name) + " differs in dtype from the first argument");
    }
    if (array.device_type() != first.device_type() || array.device_id() != first.device_id()) {
      throw std::invalid_argument(std::string(name) + " is not on the first argument's device");
    }
    const bool drawn = draws_ && array.ndim() == shape.size() + 1 && array.shape_ptr()[0] == draws_;
    if (array.ndim() != shape.size() + drawn ||
        !std::equal(shape.begin(), shape.end(), array.shape_ptr() + drawn)) {
      std::string sizes;
      for (Index size : shape) sizes += (sizes.empty() ? "" : ", ") + std::to_string(size);
      throw std::invalid_argument(std::string(name) + " must have shape (" + sizes + ")");
    }
    return static_cast<U*>(array.data()) + (drawn ? array.size() / draws_ * draw_ : 0);
  }

  template <class Kernel>
  Stage on_vectors(const Kernel& kernel) const {
    const std::string& set = target_.instruction_set;
    const auto& known = instruction_sets();
    if (std::find(known.begin(), known.end(), set) == known.end()) {
      throw std::invalid_argument("this machine has no instruction set named " + set);
    }
#ifdef FSV_WITH_X86
    if constexpr (!std::is_base_of_v<ScalarKernel, Kernel>) {
      if (set == "avx2") return stage_of<32>(kernel);
      if (set == "avx512") return stage_of<64>(kernel);
    }
#endif
    return stage_of<16>(kernel);
  }

  const Target& target_;
  Arguments<Array>& arrays_;
  Arguments<double>& numbers_;
  Index draws_ = 0, draw_ = 0;  // 0 draws: there is no such axis
  // The kernels so far, for vectors or else for a grid.
  std::vector<Stage> stages_;
  std::vector<std::unique_ptr<Launch>> launches_;
  std::size_t given_ = 0;  // how many of the launches this draw has joined
};

}  // namespace fsv
