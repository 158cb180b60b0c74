// The dynamic filter and its adjoint. torchfsv/ops/_dynamic.py lists the same arguments.
#pragma once

#include "bindings/call.hpp"
#include "core/dynamic/filter.hpp"

namespace fsv {

template <class T>
dynamic::Windows<T> window_inputs(Call<T>& call) {
  dynamic::Windows<T> w{};
  w.windows = call.extent("returns", 0);
  w.days = call.extent("returns", 1);
  w.assets = call.extent("returns", 2);
  w.draws = call.extent("noise", 1);
  w.factors = call.extent("noise", 2) - 1;
  if (w.factors < 1 || w.draws < 1) {
    throw std::invalid_argument("the noise must have at least one draw, and one factor");
  }
  w.returns = call.array("returns", {w.windows, w.days, w.assets});
  w.parameters = call.array("parameters", {w.windows, dynamic::kParameterRows, w.columns()});
  w.noise = call.array("noise", {w.days, w.draws, w.factors + 1});
  return w;
}

template <class T>
void dynamic_forward(Call<T>& call) {
  const dynamic::Windows<T> w = window_inputs(call);
  const Index rows = dynamic::Belief<T>::rows(w.factors);
  const Index kept = call.flag("keep_beliefs") ? w.days : 0;
  const Index reported = call.flag("report") ? w.days : 0;
  call.run(DynamicForward<T>{
      w, kept, reported, call.array("first", {w.windows, rows, w.columns()}),
      call.array("log_density", {w.windows, w.days}),
      call.array("effective_draws", {w.windows, w.days}),
      call.array("last", {w.windows, rows, w.columns()}),
      call.array("beliefs", {w.windows, kept, rows, w.columns()}),
      call.array("figures", {w.windows, reported, dynamic::kFigureRows, w.columns()})});
}

template <class T>
void dynamic_backward(Call<T>& call) {
  const dynamic::Windows<T> w = window_inputs(call);
  const Index rows = dynamic::Belief<T>::rows(w.factors);
  call.run(DynamicBackward<T>{
      w, call.array("beliefs", {w.windows, w.days, rows, w.columns()}),
      call.array("log_density_gradient", {w.windows, w.days}),
      call.array("last_gradient", {w.windows, rows, w.columns()}),
      call.array("returns_gradient", {w.windows, w.days, w.assets}),
      call.array("parameters_gradient", {w.windows, dynamic::kParameterRows, w.columns()}),
      call.array("first_gradient", {w.windows, rows, w.columns()})});
}

}  // namespace fsv
