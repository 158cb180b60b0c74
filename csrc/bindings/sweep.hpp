// One sweep of the MCMC sampler. torchfsv/mcmc/_sampler.py lists the same arguments.
#pragma once

#include "bindings/call.hpp"
#include "bindings/particles.hpp"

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
  s.heavy = whole(), s.leverage = whole(), s.skewed = whole();
  const bool selecting = whole(), common = whole(), marginal = whole();
  const Index states = whole(), particles = whole();
  const bool tilted = whole(), ancestor_sampling = whole();
  const double threshold = number();
  const Index joint_steps = whole(), transport_steps = whole(), tail_steps = whole();
  const Index rounds = whole();
  const NormalGamma shrinkage{static_cast<int>(whole()), number(), number(), number()};
  s.seed = static_cast<std::uint64_t>(whole()) << 32;
  s.seed |= static_cast<std::uint64_t>(whole());
  s.sweep = whole(), s.first_chain = whole();
  const T adaptation = static_cast<T>(number()), averaging = static_cast<T>(number());
  const bool only_weights = whole();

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
  s.common = grid("common", common);
  if (!common) s.common = nullptr;
  const GapStep<T> gaps{s, grid("gaps", s.lags)};
  const T* priors = call.next("priors", {kParameters, kPriorTerms, lanes});
  T* selection = call.next("selection", {selecting ? kSelectable : 0, kSelectionRows, lanes});
  const ProcessStep<T> processes{s,
                                 adaptation,
                                 averaging,
                                 states,
                                 joint_steps,
                                 transport_steps,
                                 tail_steps,
                                 priors,
                                 selecting ? selection : nullptr,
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

  T* tilts = call.next("tilts", {tilted ? 3 : 0, s.days, lanes});
  T* renewals = grid("renewals", particles > 0);
  const Index shares = common ? s.chains : 0;
  const CommonStep<T> shared{
      s,
      {},
      priors,
      processes.settings,
      processes.parameters,
      processes.log_variance,
      processes.residuals,
      call.template next<double>("common_priors", {kParameters, kPriorTerms, common}),
      call.template next<double>("common_settings", {kSettings, common}),
      call.template next<double>("common_parameters", {shares, kParameters}),
      call.template next<double>("common_work", {shares, CommonStep<T>::kArrays, s.days})};

  const Series<T> series{s.days, lanes, processes.residuals, processes.parameters,
                         processes.settings + kInitialVariance * lanes};
  const WeightStep<T> weights{s, series, processes.log_variance, processes.mixing};
  if (only_weights) return call.run(weights);

  if (s.factors > s.observed) {
    const auto& c = coefficients;
    if (marginal) {
      call.run(MarginalStep<T>{
          s, {}, c.free, c.prior_shift, c.loading_precision, c.coefficients, c.design});
    }
    call.run(FactorStep<T>{s, c.design});
  }
  if (width > 0) {
    call.run(gram);
    call.run(coefficients);
  }
  call.run(processes);
  if (states == kParticles) {
    Key key = s.key(s.kStates);
    key.second += s.first_lane();
    if (tilted) call.run(ProposalFit<T>{series, tilts});
    call.run(ConditionalSmc<T>{
        with_particles<T>(series, tilted ? tilts : nullptr, particles, threshold, key),
        ancestor_sampling, processes.log_variance, processes.mixing, renewals});
    if (s.weighted()) call.run(weights);
  }
  if (common) {
    call.run(shared);
    call.run(weights);
  }
  if (selecting) call.run(InclusionStep<T>{s, {}, processes.parameters, selection});
  if (s.lags > 0) call.run(gaps);
}

}  // namespace fsv
