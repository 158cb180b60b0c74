// A day of each panel filter. torchfsv/ops/_filters.py lists the same arguments.
#pragma once

#include "bindings/particles.hpp"

namespace fsv {

template <class T>
PanelDay<T> day_inputs(Call<T>& call, Index factors, Index draws) {
  PanelDay<T> day{
      call.extent(0, 1),
      call.extent(0, 0),
      factors,
      static_cast<Index>(call.number(0)),
      draws,
      {static_cast<std::uint64_t>(call.number(1)), static_cast<std::uint64_t>(call.number(2))},
      nullptr,
      nullptr};
  if (day.sharing < 0 || day.sharing > day.components) {
    throw std::invalid_argument("sharing must count some of the components");
  }
  day.returns = call.next("returns", {day.components, day.sets});
  day.parameters = call.next("parameters", {kParameters, day.processes(), day.sets});
  return day;
}

template <class T>
void fast_filter(Call<T>& call) {
  const PanelDay<T> d = day_inputs(call, call.extent(2, 1), static_cast<Index>(call.number(3)));
  if (d.draws < 1 || (d.draws % 8 && d.factors + d.sharing > 0)) {
    throw std::invalid_argument("draws must be a positive multiple of 8");
  }
  call.run(FastFilter<T>{d, call.next("design", {d.components, d.factors, d.sets}),
                         call.next("belief", {2, d.processes(), d.sets}),
                         call.next("filtered", {kFiltereds, d.processes(), d.sets}),
                         call.next("scores", {2, d.sets})});
}

template <class T>
void joint_filter(Call<T>& call) {
  const PanelDay<T> d = day_inputs(call, call.extent(2, 2), call.extent(3, 2));
  if (d.draws < 1 || d.draws % 16 || d.draws > kMostParticles) {
    throw std::invalid_argument("the particles must number a positive multiple of 16");
  }
  const auto cloud = [&](const char* name) {
    return call.next(name, {d.sets, d.processes(), d.draws});
  };
  call.run(JointFilter<T>{d,
                          {},
                          call.next("design", {d.sets, d.components, d.factors}),
                          cloud("particles"),
                          cloud("last"),
                          cloud("next"),
                          call.next("values", {d.components, d.sets}),
                          call.next("scores", {2, d.sets})});
}

}  // namespace fsv
