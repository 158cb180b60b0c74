// The extension module. Each function takes its inputs, then its outputs, as DLPack arrays in the
// order that they are named here.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/call.hpp"
#include "bindings/families.hpp"
#include "bindings/filtering.hpp"
#include "bindings/parameters.hpp"
#include "bindings/sweep.hpp"
#include "core/kernels.hpp"

namespace fsv {
namespace {

template <class T>
void elementary(Call<T>& call) {
  const Index size = call.extent(0, 0);
  call.run(Elementary<T>{size, call.next("x", {size}), call.next("exp", {size}),
                         call.next("log", {size}), call.next("log1p", {size}),
                         call.next("rough_exp", {size})});
}

template <class T>
void normal(Call<T>& call) {
  call.next("like", {});
  const Index size = call.extent(1, 0);
  call.run(Normal<T>{size, static_cast<std::uint32_t>(call.number(1)),
                     static_cast<std::uint32_t>(call.number(2)), call.next("noise", {size})});
}

template <class T>
PathInputs<T> path_inputs(Call<T>& call) {
  call.allow_draws(5, 2);
  const Index days = call.extent(3, -2), series = call.extent(3, -1);
  return {{days, series, call.threads()},     call.next("mu", {series}),
          call.next("phi", {series}),         call.next("sigma", {series}),
          call.next("shift", {days, series}), call.next("precision", {days, series}),
          call.next("noise", {days, series})};
}

template <class T>
void path_forward(Call<T>& call) {
  const PathInputs<T> in = path_inputs(call);
  const auto grid = [&](const char* name) { return call.next(name, {in.days, in.series}); };
  call.run(PathForward<T>{in, grid("path"), call.next("log_ratio", {in.series}), grid("mean"),
                          grid("variance"), grid("message_shift"), grid("message_precision")});
}

template <class T>
void path_backward(Call<T>& call) {
  const PathInputs<T> in = path_inputs(call);
  const auto grid = [&](const char* name) { return call.next(name, {in.days, in.series}); };
  const auto row = [&](const char* name) { return call.next(name, {in.series}); };
  const bool sites = call.number(0);
  const auto site = [&](const char* name) { return call.next(name, {sites * in.days, in.series}); };
  call.run(PathBackward<T>{in, sites, grid("path"), grid("message_shift"),
                           grid("message_precision"), grid("grad_path"), row("grad_log_ratio"),
                           row("grad_mu"), row("grad_phi"), row("grad_sigma"), site("grad_shift"),
                           site("grad_precision")});
}

template <class T>
void path_end(Call<T>& call) {
  const Index series = call.extent(0, 0), draws = call.extent(0, 1), days = call.extent(3, 0);
  const auto table = [&](const char* name) { return call.next(name, {series, draws}); };
  call.run(PathEnd<T>{days, series, draws, table("mu"), table("phi"), table("sigma"),
                      call.next("shift", {days, series}), call.next("precision", {days, series}),
                      table("mean"), table("variance")});
}

template <class T>
Panel<T> panel_inputs(Call<T>& call) {
  call.allow_draws(2, 2);
  const Index days = call.extent(0, -2), assets = call.extent(0, -1), factors = call.extent(1, -1);
  return {days,
          assets,
          factors,
          call.next("returns", {days, assets}),
          call.next("loadings stacked on the identity", {assets + factors, factors}),
          call.next("log_variance", {days, assets + factors})};
}

template <class T>
Scores<T> score_outputs(Call<T>& call, const Panel<T>& p) {
  return {p, call.next("slope", {p.days, p.components()}),
          call.next("curvature", {p.days, p.components()}),
          call.next("grad_returns", {p.days, p.assets}),
          call.next("grad_loadings", {blocks(p.days, kDaysPerPart), p.assets, p.factors})};
}

template <class T>
void gaussian_likelihood(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const GaussianForward<T> forward{p, call.next("log_density", {p.days}),
                                   call.next("factor_mean", {p.days, p.factors}),
                                   call.next("factor_root", {p.days, p.factors, p.factors})};
  const GaussianBackward<T> backward{score_outputs(call, p), forward.factor_mean,
                                     forward.factor_root};
  call.run(forward);
  call.run(backward);
}

template <class T>
void student_proposal(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index pairs = call.extent(4, -2), rounds = static_cast<Index>(call.number(0));
  if (p.factors < 1 || pairs % 4 || rounds < 0) {
    throw std::invalid_argument("the proposal needs a factor, and a multiple of 4 pairs");
  }
  call.run(StudentProposal<T>{p, pairs, rounds, call.next("nu", {p.components()}),
                              call.next("noise", {p.days, pairs, p.factors}),
                              call.next("factor_draws", {p.days, 2 * pairs, p.factors}),
                              call.next("log_proposal", {p.days, 2 * pairs})});
}

template <class T>
void student_likelihood(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index draws = call.extent(4, -2);
  if (draws < 1) throw std::invalid_argument("factor_draws must hold at least one draw a day");
  const StudentForward<T> forward{p,
                                  draws,
                                  call.next("nu", {p.components()}),
                                  call.next("factor_draws", {p.days, draws, p.factors}),
                                  call.next("log_proposal", {p.days, draws}),
                                  call.next("log_density", {p.days}),
                                  call.next("share", {p.days, draws}),
                                  call.next("factor_mean", {p.days, p.factors})};
  const StudentBackward<T> backward{
      score_outputs(call, p),
      draws,
      forward.nu,
      forward.factor_draws,
      forward.share,
      call.next("grad_nu", {blocks(p.days, kDaysPerPart), p.components()})};
  call.run(forward);
  call.run(backward);
}

template <class T>
void shaped_density(Call<T>& call) {
  const Panel<T> p = panel_inputs(call);
  const Index draws = call.extent(5, -2);
  call.run(ShapedDensity<T>{p, draws, call.next("shape", {3, p.components()}),
                            call.next("shock", {p.days, p.components()}),
                            call.next("factor_draws", {p.days, draws, p.factors}),
                            call.next("log_density", {p.days, draws})});
}

template <class T>
void site_step(Call<T>& call) {
  const Index days = call.extent(0, 0), series = call.extent(0, 1);
  const auto grid = [&](const char* name) { return call.next(name, {days, series}); };
  const Index draws = call.extent(2, 0);
  const auto drawn = [&](const char* name) { return call.next(name, {draws, days, series}); };
  call.run(SiteStep<T>{days * series, draws, static_cast<T>(call.number(0)), grid("shift"),
                       grid("precision"), drawn("path"), drawn("mean"), drawn("variance"),
                       drawn("slope"), drawn("curvature"), grid("new_shift"),
                       grid("new_precision")});
}

void define(nb::module_& module, const char* name, void (*single)(Call<float>&),
            void (*twice)(Call<double>&)) {
  const auto function = [=](const Target& target, const std::vector<Array>& arrays,
                            const std::vector<double>& numbers) {
    if (arrays.at(0).dtype() == nb::dtype<float>()) {
      Call<float>(target, arrays, numbers).perform(single);
    } else if (arrays.at(0).dtype() == nb::dtype<double>()) {
      Call<double>(target, arrays, numbers).perform(twice);
    } else {
      throw std::invalid_argument("the kernels take float32 or float64");
    }
  };
  module.def(name, function, nb::arg("target"), nb::arg("arrays").noconvert(), nb::arg("numbers"));
}

}  // namespace
}  // namespace fsv

NB_MODULE(_C, module) {
  using namespace fsv;
  nb::class_<Target>(module, "Target")
      .def(nb::init<std::string, Index, std::uintptr_t, std::uintptr_t, nb::callable>());
  module.def("instruction_sets", [] { return instruction_sets(); });
  module.attr("DAYS_PER_PART") = kDaysPerPart;
  module.attr("MOST_TEAMS") = kMostTeams;
#ifdef FSV_WITH_CUDA
  module.attr("WITH_CUDA") = true;
#else
  module.attr("WITH_CUDA") = false;
#endif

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
  FSV_DEFINE(shaped_density);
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
  FSV_DEFINE(gig);
  FSV_DEFINE(sweep);
}
