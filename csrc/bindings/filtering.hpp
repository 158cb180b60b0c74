// A day of each panel filter. torchfsv/ops/_filters.py lists the same arguments.
#pragma once

#include "bindings/particles.hpp"

namespace fsv {

template <class T>
PanelDay<T> day_inputs(Call<T>& call, Index factors, Index draws) {
  PanelDay<T> day{call.extent("returns", 1),
                  call.extent("returns", 0),
                  factors,
                  call.integer("common_volatility_assets"),
                  draws,
                  key_input(call),
                  nullptr,
                  nullptr};
  if (day.common_volatility_assets < 0 || day.common_volatility_assets > day.components) {
    throw std::invalid_argument("common_volatility_assets must count some of the components");
  }
  day.returns = call.array("returns", {day.components, day.sets});
  day.parameters = call.array("parameters", {kParameters, day.processes(), day.sets});
  return day;
}

template <class T>
void fast_filter(Call<T>& call) {
  const PanelDay<T> d =
      day_inputs(call, call.extent("augmented_loadings", 1), call.integer("draws"));
  if (d.draws < 1 || (d.draws % 8 && d.factors + d.common_volatility_assets > 0)) {
    throw std::invalid_argument("draws must be a positive multiple of 8");
  }
  call.run(FastFilter<T>{d, call.array("augmented_loadings", {d.components, d.factors, d.sets}),
                         call.array("belief", {kBeliefRows, d.processes(), d.sets}),
                         call.array("filtered", {kFiltereds, d.processes(), d.sets}),
                         call.array("scores", {kFilterScores, d.sets})});
}

template <class T>
void joint_filter(Call<T>& call) {
  const PanelDay<T> d =
      day_inputs(call, call.extent("augmented_loadings", 2), call.extent("particles", 2));
  if (d.draws < 1 || d.draws % 16 || d.draws > kMostParticles) {
    throw std::invalid_argument("the particles must number a positive multiple of 16");
  }
  const auto cloud = [&](const char* name) {
    return call.array(name, {d.sets, d.processes(), d.draws});
  };
  call.run(JointFilter<T>{d,
                          {},
                          call.array("augmented_loadings", {d.sets, d.components, d.factors}),
                          cloud("particles"),
                          cloud("last"),
                          cloud("next"),
                          call.array("values", {d.components, d.sets}),
                          call.array("scores", {kFilterScores, d.sets})});
}

}  // namespace fsv
