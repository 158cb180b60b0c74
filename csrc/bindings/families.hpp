// The calls of the kernels behind the structured variational families.
#pragma once

#include "bindings/call.hpp"
#include "core/variational/ar1.hpp"
#include "core/variational/banded.hpp"
#include "core/variational/recurrence.hpp"
#include "core/variational/yeo_johnson.hpp"

namespace fsv {

template <class T>
void recurrence(Call<T>& call) {
  const Strips<T> s{call.extent("b", 0), call.extent("b", 1), call.threads()};
  const bool linear = call.extent("c", 0) == 0;
  const auto grid = [&](const char* name) { return call.array(name, {s.days, s.series}); };
  call.run(Recurrence<T>{{s},
                         call.flag("backward"),
                         linear,
                         grid("b"),
                         grid("a"),
                         call.array("c", {linear ? 0 : s.days, s.series}),
                         grid("x")});
}

template <class T>
BandedInputs<T> banded_inputs(Call<T>& call) {
  const Index days = call.extent("noise", 0), series = call.extent("noise", 1),
              count = call.extent("gap", 0);
  if (days < 1) throw std::invalid_argument("noise must hold at least one day");
  return {{days, series, call.threads()},
          count,
          call.array("weights", {days, kBands, 1 + count, series}),
          call.array("gap", {count, series}),
          call.array("noise", {days, series})};
}

template <class T>
void banded_forward(Call<T>& call) {
  const BandedInputs<T> in = banded_inputs(call);
  call.run(BandedForward<T>{in, call.array("path", {in.days, in.series}),
                            call.array("log_density", {in.series})});
}

template <class T>
void banded_backward(Call<T>& call) {
  const BandedInputs<T> in = banded_inputs(call);
  const auto grid = [&](const char* name) { return call.array(name, {in.days, in.series}); };
  call.run(BandedBackward<T>{
      in, grid("path"), grid("grad_path"), call.array("grad_log_density", {in.series}),
      call.array("grad_weights", {in.days, kBands, 1 + in.parameters, in.series}),
      call.array("grad_gap", {in.parameters, in.series}),
      call.array("carried", {BandedBackward<T>::kCarried, in.series})});
}

template <class T>
Ar1Inputs<T> ar1_inputs(Call<T>& call) {
  const Index days = call.extent("x", 0), series = call.extent("x", 1);
  if (days < 1) throw std::invalid_argument("x must hold at least one day");
  return {{days, series, call.threads()},
          call.array("process", {kAr1Parameters, series}),
          call.array("x", {days, series})};
}

template <class T>
void ar1_forward(Call<T>& call) {
  const Ar1Inputs<T> in = ar1_inputs(call);
  call.run(Ar1Forward<T>{in, call.array("path", {in.days, in.series}),
                         call.array("log_density", {in.series})});
}

template <class T>
void ar1_backward(Call<T>& call) {
  const Ar1Inputs<T> in = ar1_inputs(call);
  const auto grid = [&](const char* name) { return call.array(name, {in.days, in.series}); };
  call.run(Ar1Backward<T>{in, grid("grad_path"), call.array("grad_log_density", {in.series}),
                          call.array("grad_process", {kAr1Parameters, in.series}), grid("grad_x")});
}

template <class T>
void yeo_johnson(Call<T>& call) {
  const Index draws = call.extent("u", 0), size = call.extent("u", 1);
  const auto row = [&](const char* name) { return call.array(name, {size}); };
  const auto grid = [&](const char* name) { return call.array(name, {draws, size}); };
  call.run(YeoJohnson<T>{
      draws, size, row("median"), row("log_sd"), row("skew"), grid("u"), grid("value"),
      grid("log_slope"),
      call.array("jacobian", {YeoJohnson<T>::kOutputs, YeoJohnson<T>::kInputs, draws, size})});
}

}  // namespace fsv
