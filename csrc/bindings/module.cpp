// The extension module. Each function takes a dict of DLPack arrays, both inputs and outputs, and a
// dict of numbers. Their keys are the names that it looks up here.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/call.hpp"
#include "bindings/dynamic.hpp"
#include "bindings/families.hpp"
#include "bindings/filtering.hpp"
#include "bindings/parameters.hpp"
#include "bindings/sweep.hpp"
#include "core/kernels.hpp"
#include "cpu/block.hpp"

namespace fsv {
namespace {

template <class T>
void elementary(Call<T>& call) {
  const Index size = call.extent("x", 0);
  call.run(Elementary<T>{size, call.array("x", {size}), call.array("exp", {size}),
                         call.array("log", {size}), call.array("log1p", {size}),
                         call.array("rough_exp", {size})});
}

template <class T>
void normal(Call<T>& call) {
  call.array("like", {});  // it gives the operator a dtype and a device
  const Index size = call.integer("size");
  call.run(Normal<T>{size, static_cast<std::uint32_t>(call.number("key0")),
                     static_cast<std::uint32_t>(call.number("key1")), call.array("noise", {size})});
}

template <class T>
PathInputs<T> path_inputs(Call<T>& call) {
  call.allow_draws("noise", 2);
  const Index days = call.extent("shift", -2), series = call.extent("shift", -1);
  return {{{days, series, call.threads()}},    call.array("mu", {series}),
          call.array("phi", {series}),         call.array("sigma", {series}),
          call.array("shift", {days, series}), call.array("precision", {days, series}),
          call.array("noise", {days, series})};
}

template <class T>
void path_forward(Call<T>& call) {
  const PathInputs<T> in = path_inputs(call);
  const auto grid = [&](const char* name) { return call.array(name, {in.days, in.series}); };
  call.run(PathForward<T>{in, grid("path"), call.array("log_ratio", {in.series}), grid("mean"),
                          grid("variance"), grid("message_shift"), grid("message_precision")});
}

template <class T>
void path_backward(Call<T>& call) {
  const PathInputs<T> in = path_inputs(call);
  const auto grid = [&](const char* name) { return call.array(name, {in.days, in.series}); };
  const auto row = [&](const char* name) { return call.array(name, {in.series}); };
  const bool sites = call.flag("sites");
  const auto site = [&](const char* name) {
    return call.array(name, {sites ? in.days : 0, in.series});
  };
  call.run(PathBackward<T>{in, sites, grid("path"), grid("message_shift"),
                           grid("message_precision"), grid("grad_path"), row("grad_log_ratio"),
                           row("grad_mu"), row("grad_phi"), row("grad_sigma"), site("grad_shift"),
                           site("grad_precision")});
}

template <class T>
void path_end(Call<T>& call) {
  const Index series = call.extent("mu", 0), draws = call.extent("mu", 1),
              days = call.extent("shift", 0);
  const auto table = [&](const char* name) { return call.array(name, {series, draws}); };
  call.run(PathEnd<T>{days, series, draws, table("mu"), table("phi"), table("sigma"),
                      call.array("shift", {days, series}), call.array("precision", {days, series}),
                      table("mean"), table("variance")});
}

template <class T>
Panel<T> panel_inputs(Call<T>& call) {
  call.allow_draws("log_variance", 2);
  const Index days = call.extent("returns", -2), assets = call.extent("returns", -1),
              factors = call.extent("augmented_loadings", -1);
  return {days,
          assets,
          factors,
          call.array("returns", {days, assets}),
          call.array("augmented_loadings", {assets + factors, factors}),
          call.array("log_variance", {days, assets + factors})};
}

template <class T>
Scores<T> score_outputs(Call<T>& call, const Panel<T>& p) {
  return {p, call.array("slope", {p.days, p.components()}),
          call.array("curvature", {p.days, p.components()}),
          call.array("grad_returns", {p.days, p.assets}),
          call.array("grad_loadings", {blocks(p.days, kDaysPerPart), p.assets, p.factors})};
}

template <class T>
void gaussian_likelihood(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const GaussianForward<T> forward{p, call.array("log_density", {p.days}),
                                   call.array("factor_mean", {p.days, p.factors}),
                                   call.array("factor_root", {p.days, p.factors, p.factors})};
  const GaussianBackward<T> backward{score_outputs(call, p), forward.factor_mean,
                                     forward.factor_root};
  call.run(forward);
  call.run(backward);
}

template <class T>
void student_proposal(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index pairs = call.extent("noise", -2), rounds = call.integer("rounds");
  if (p.factors < 1 || pairs % 4 || rounds < 0) {
    throw std::invalid_argument("the proposal needs a factor, and a multiple of 4 pairs");
  }
  call.run(StudentProposal<T>{p, pairs, rounds, call.array("nu", {p.components()}),
                              call.array("noise", {p.days, pairs, p.factors}),
                              call.array("factor_draws", {p.days, 2 * pairs, p.factors}),
                              call.array("log_proposal", {p.days, 2 * pairs})});
}

template <class T>
void student_likelihood(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index draws = call.extent("factor_draws", -2);
  if (draws < 1) throw std::invalid_argument("factor_draws must hold at least one draw a day");
  const StudentForward<T> forward{p,
                                  draws,
                                  call.array("nu", {p.components()}),
                                  call.array("factor_draws", {p.days, draws, p.factors}),
                                  call.array("log_proposal", {p.days, draws}),
                                  call.array("log_density", {p.days}),
                                  call.array("share", {p.days, draws}),
                                  call.array("factor_mean", {p.days, p.factors})};
  const StudentBackward<T> backward{
      score_outputs(call, p),
      draws,
      forward.nu,
      forward.factor_draws,
      forward.share,
      call.array("grad_nu", {blocks(p.days, kDaysPerPart), p.components()})};
  call.run(forward);
  call.run(backward);
}

template <class T>
void skew_leverage_density(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index draws = call.extent("factor_draws", -2);
  call.run(SkewLeverageDensity<T>{
      p, draws, call.array("error_parameters", {kErrorParameters, p.components()}),
      call.array("shock", {p.days, p.components()}),
      call.array("factor_draws", {p.days, draws, p.factors}),
      call.array("log_density", {p.days, draws})});
}

template <class T>
void site_step(Call<T>& call) {
  const Index days = call.extent("shift", 0), series = call.extent("shift", 1);
  const auto grid = [&](const char* name) { return call.array(name, {days, series}); };
  const Index draws = call.extent("path", 0);
  const auto drawn = [&](const char* name) { return call.array(name, {draws, days, series}); };
  call.run(SiteStep<T>{days * series, draws, call.array("rate", {}), grid("shift"),
                       grid("precision"), drawn("path"), drawn("mean"), drawn("variance"),
                       drawn("slope"), drawn("curvature"), grid("new_shift"),
                       grid("new_precision")});
}

// The first array's dtype picks the function.
void define(nb::module_& module, const char* name, void (*in_float)(Call<float>&),
            void (*in_double)(Call<double>&)) {
  const auto function = [=](const Target& target, const nb::dict& given_arrays,
                            const nb::dict& given_numbers) {
    // A converted array would be a copy, and an output written to it would be lost.
    Arguments<Array> arrays(name, "array", given_arrays, /*convert=*/false);
    Arguments<double> numbers(name, "number", given_numbers, /*convert=*/true);
    if (arrays.empty()) throw std::invalid_argument(std::string(name) + " was given no arrays");
    if (arrays.first().dtype() == nb::dtype<float>()) {
      Call<float>(target, arrays, numbers).perform(in_float);
    } else if (arrays.first().dtype() == nb::dtype<double>()) {
      Call<double>(target, arrays, numbers).perform(in_double);
    } else {
      throw std::invalid_argument("the kernels take float32 or float64");
    }
  };
  module.def(name, function, nb::arg("target"), nb::arg("arrays"), nb::arg("numbers"));
}

}  // namespace
}  // namespace fsv

NB_MODULE(_C, module) {
  using namespace fsv;
  nb::class_<Target>(module, "Target")
      .def(nb::init<std::string, Index, std::uintptr_t, std::uintptr_t, nb::callable>())
      .def_rw("block_order", &Target::block_order)
      .def_rw("observe", &Target::observe);
  module.def("instruction_sets", [] { return instruction_sets(); });
  module.attr("DAYS_PER_PART") = kDaysPerPart;
  module.attr("MOST_TEAMS") = kMostTeams;
  module.attr("WITH_HOST_BLOCKS") = HostBlock::kHasFibres;
  module.attr("WITH_CUDA") = kWithCuda;
  module.attr("CUDA_ARCHITECTURES") = FSV_CUDA_ARCHITECTURES;

#define FSV_DEFINE(name) define(module, #name, name<float>, name<double>)
  FSV_DEFINE(elementary);
  FSV_DEFINE(normal);
  FSV_DEFINE(process_forward);
  FSV_DEFINE(process_backward);
  FSV_DEFINE(low_rank_forward);
  FSV_DEFINE(low_rank_backward);
  FSV_DEFINE(path_forward);
  FSV_DEFINE(path_backward);
  FSV_DEFINE(path_end);
  FSV_DEFINE(gaussian_likelihood);
  FSV_DEFINE(student_proposal);
  FSV_DEFINE(student_likelihood);
  FSV_DEFINE(skew_leverage_density);
  FSV_DEFINE(site_step);
  FSV_DEFINE(recurrence);
  FSV_DEFINE(banded_forward);
  FSV_DEFINE(banded_backward);
  FSV_DEFINE(ar1_forward);
  FSV_DEFINE(ar1_backward);
  FSV_DEFINE(yeo_johnson);
  FSV_DEFINE(fit_proposal);
  FSV_DEFINE(particle_filter);
  FSV_DEFINE(conditional_smc);
  FSV_DEFINE(panic_filter);
  FSV_DEFINE(fast_filter);
  FSV_DEFINE(joint_filter);
  FSV_DEFINE(dynamic_forward);
  FSV_DEFINE(dynamic_backward);
  FSV_DEFINE(gig);
  FSV_DEFINE(sweep);
}
