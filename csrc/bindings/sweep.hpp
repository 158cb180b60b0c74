// One sweep of the MCMC sampler. torchfsv/mcmc/_sampler.py lists the same arguments.
#pragma once

#include "bindings/call.hpp"
#include "core/kernels.hpp"

namespace fsv {

template <class T>
void gig(Call<T>& call) {
  const Index size = call.extent(0, 0);
  call.run(LogGig<T>{{},
                     size,
                     derive_key(static_cast<std::uint64_t>(call.number(0)), 0, 0),
                     call.next("p", {size}),
                     call.next("log_chi", {size}),
                     call.next("log_psi", {size}),
                     call.next("log_x", {size})});
}

template <class T>
void sweep(Call<T>& call) {
  std::size_t position = 0;
  const auto number = [&] { return call.number(position++); };
  const auto whole = [&] { return static_cast<Index>(number()); };

  Chains<T> s{};
  s.days = call.extent(0, 0), s.chains = call.extent(2, 0), s.shared = call.extent(2, 2);
  s.assets = whole(), s.factors = whole(), s.observed = whole(), s.lags = whole();
  if (s.days < 1 || s.assets < 1 || s.lags < 0 || s.observed < 0 || s.observed > s.factors ||
      s.factors > s.shared) {
    throw std::invalid_argument("the sizes of the sweep contradict each other");
  }
  s.heavy = whole(), s.leverage = whole();
  const NormalGamma shrinkage{static_cast<int>(whole()), number(), number(), number()};
  s.seed = static_cast<std::uint64_t>(whole()) << 32;
  s.seed |= static_cast<std::uint64_t>(whole());
  s.sweep = whole();
  const T adaptation = static_cast<T>(number()), averaging = static_cast<T>(number());
  const Index joint_steps = whole(), transport_steps = whole(), rounds = whole();

  const Index lanes = s.lanes(), width = s.width(), means = width - s.factors;
  const auto grid = [&](const char* name, bool used = true) {
    return call.next(name, {used ? s.days : 0, lanes});
  };
  s.returns = grid("returns");
  s.history = grid("history", s.lags);
  s.regressors = call.next("regressors", {s.chains, s.days, s.shared});
  s.effective = call.next("effective", {width, lanes});
  s.weight = grid("weight");
  s.offset = grid("offset");
  const GapStep<T> gaps{s, grid("gaps", s.lags)};
  const ProcessStep<T> processes{s,
                                 adaptation,
                                 averaging,
                                 joint_steps,
                                 transport_steps,
                                 call.next("priors", {kParameters, kPriorTerms, lanes}),
                                 call.next("settings", {kSettings, lanes}),
                                 call.next("parameters", {kParameters, lanes}),
                                 call.next("tuning", {kTunings, lanes}),
                                 grid("log_variance"),
                                 grid("mixing", s.heavy),
                                 grid("residuals"),
                                 call.next("reference", {2, s.days, lanes}),
                                 call.next("running_means", {2, s.days, lanes})};
  const GramStep<T> gram{s, call.next("gram", {GramStep<T>::row_start(width), lanes})};
  CoefficientStep<T> coefficients{
      s,
      {},
      shrinkage,
      rounds,
      gram.gram,
      processes.parameters,
      processes.settings,
      processes.log_variance,
      call.next("design", {s.chains, s.components(), width}),
      call.template next<double>("free", {s.components(), width}),
      call.template next<double>("prior_precision", {s.assets, means, means}),
      call.template next<double>("prior_shift", {s.assets, width}),
      call.template next<double>("unit", {s.assets, s.factors}),
      call.template next<double>("coefficients", {s.chains, s.components(), width}),
      call.template next<double>("loading_precision", {s.chains, s.assets, s.factors}),
      nullptr};
  coefficients.work = call.template next<double>("work", {s.chains, coefficients.work_size()});

  if (s.factors > s.observed) call.run(FactorStep<T>{s, coefficients.design});
  if (width > 0) {
    call.run(gram);
    call.run(coefficients);
  }
  call.run(processes);
  if (s.lags > 0) call.run(gaps);
}

}  // namespace fsv
