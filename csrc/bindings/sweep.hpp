// One sweep of the MCMC sampler, which torchfsv/mcmc/_sampler.py launches. It updates its arrays in
// place. Checkpoints store them under these names. Their sizes are
//
//   components = assets + factors    lanes = chains * components
//   shared = factors + covariates    width = shared + lags    means = width - factors
//
// An array is always given. If the condition after its shape fails, its first axis is empty, or the
// axis that is named. Those marked * hold doubles, whatever the type of the rest.
//
// The regression (core/mcmc/chains.hpp, regression.hpp and coefficients.hpp)
//   returns             (days, lanes): NaN where missing, and 0 for a factor
//   history             (days, lanes) if lags: the returns, finite throughout
//   gaps                (days, lanes) if lags: 1 where a missing return is drawn
//   regressors          (chains, days, shared): the factors, then the covariates
//   effective           (width, lanes): the coefficients on `regressors` as they were drawn
//   weight, offset      (days, lanes): a residual's precision and mean, given the rest
//   gram                (width (width + 3) / 2, lanes): the regressions' weighted sums
//   coefficients *      (chains, components, width): the loadings, then the means' coefficients
//   design              (chains, components, width): `coefficients` in the type of the rest
//   free *              (components, width): 1 for a coefficient that is drawn, and 0 if fixed
//   prior_precision *   (assets, means, means): of the means' coefficients
//   prior_shift *       (assets, width): the prior precision times the prior mean
//   loading_precision * (chains, assets, factors): each loading's prior precision
//   unit *              (assets, factors): a hierarchical prior is on a loading times this
//   work *              (chains, (components + 2 width + 1) width): working memory
//
// The components' processes (core/mcmc/processes.hpp, priors.hpp and walk.hpp)
//   parameters          (kParameters, lanes): mu, phi, sigma, nu, rho and skew
//   priors              (kParameters, kPriorTerms, lanes)
//   on_spread           (1, lanes) if any_on_spread: 1 where sigma's prior is on the stationary sd
//   selection           (kSelectable, kSelectionRows, lanes) if selecting: spike-and-slab priors
//   settings            (kSettings, lanes)
//   tuning              (kTunings, lanes): the random walks' steps, and a sum of acceptances
//   log_variance        (days, lanes): the paths, h
//   mixing              (days, lanes) if heavy_tails: the errors' mixing variables
//   residuals           (days, lanes): of the regression, over exp(common / 2)
//   running_means       (kPathMeans, days, lanes): of h and of exp(-h), during warm-up
//   reference           (kPathMeans, days, lanes): the copy of `running_means` that the moves use
//   tilts               (kTiltTerms, days, lanes) if tilted: the particles' proposal
//   renewals            (days, lanes) if particles: how often conditional SMC changed each day
//
// The common volatility (core/mcmc/common_volatility.hpp): all empty if there is none
//   common              (days, lanes): the log-variance that residuals share, and 0 for a factor
//   common_parameters * (chains, kParameters)
//   common_priors *     (kParameters, kPriorTerms, 1): the last axis is the empty one
//   common_settings *   (kSettings, 1): the last axis is the empty one
//   common_work *       (chains, kArrays, days): working memory
//
// The numbers
//   assets, factors, lags            the sizes above. The arrays give days, chains and shared
//   observed                         how many of the first factors are data
//   heavy_tails, leverage, skewed    whether any component has nu, rho or skew
//   selecting                        whether any rho or skew has a spike-and-slab prior
//   any_on_spread                    whether any entry of `on_spread` is 1
//   common_volatility                whether the residuals share a log-variance
//   common_on_spread                 the same as `on_spread`, for the common volatility
//   marginal                         whether loadings also move with the factors integrated out
//   state_sampler                    how the paths are drawn: one of `States`
//   particles, tilted                of conditional SMC: how many, and whether it fits a proposal
//   ancestor_sampling, threshold     the same: it resamples below that share of effective particles
//   joint_steps                      steps of phi, sigma and rho, with the paths integrated out
//   transport_steps                  steps of the same, with the paths following
//   tail_steps                       steps of nu and skew
//   rounds                           passes of the moves that trade loadings against factors
//   shrinkage_kind                   of `NormalGamma`: 0 for none, 1 by row, and 2 by column
//   shrinkage_a, _c, _d              its hyperparameters
//   first_scaled                     the first factor under `FactorScales`; `factors` if none is
//   scale_shape, scale_rate          that prior's hyperparameters
//   seed_high, seed_low              the halves of the 64-bit seed, which a double cannot hold
//   sweep, first_chain               with the seed, these pick the noise
//   adaptation, averaging            the gains of `tuning` and `running_means`: 0 after warm-up
//   only_weights                     if set, draw nothing, but recompute `weight` and `offset`
#pragma once

#include "bindings/call.hpp"
#include "bindings/particles.hpp"

namespace fsv {

template <class T>
void gig(Call<T>& call) {
  const Index size = call.extent("p", 0);
  call.run(LogGig<T>{{},
                     size,
                     derive_key(static_cast<std::uint64_t>(call.number("key")), 0, 0),
                     call.array("p", {size}),
                     call.array("log_chi", {size}),
                     call.array("log_psi", {size}),
                     call.array("log_x", {size})});
}

template <class T>
T* by_day_and_lane(Call<T>& call, const Chains<T>& s, const char* name, bool used = true) {
  return call.array(name, {used ? s.days : 0, s.lanes()});
}

template <class T>
Chains<T> chain_inputs(Call<T>& call) {
  Chains<T> s{};
  s.days = call.extent("returns", 0);
  s.chains = call.extent("regressors", 0);
  s.shared = call.extent("regressors", 2);
  s.assets = call.integer("assets");
  s.factors = call.integer("factors");
  s.observed = call.integer("observed");
  s.lags = call.integer("lags");
  if (s.days < 1 || s.assets < 1 || s.lags < 0 || s.observed < 0 || s.observed > s.factors ||
      s.factors > s.shared) {
    throw std::invalid_argument("the sizes of the sweep contradict each other");
  }
  s.heavy_tails = call.flag("heavy_tails");
  s.leverage = call.flag("leverage");
  s.skewed = call.flag("skewed");
  s.seed = static_cast<std::uint64_t>(call.integer("seed_high")) << 32;
  s.seed |= static_cast<std::uint64_t>(call.integer("seed_low"));
  s.sweep = call.integer("sweep");
  s.first_chain = call.integer("first_chain");

  s.returns = by_day_and_lane(call, s, "returns");
  s.history = by_day_and_lane(call, s, "history", s.lags > 0);
  s.regressors = call.array("regressors", {s.chains, s.days, s.shared});
  s.effective = call.array("effective", {s.width(), s.lanes()});
  s.weight = by_day_and_lane(call, s, "weight");
  s.offset = by_day_and_lane(call, s, "offset");
  const bool common_volatility = call.flag("common_volatility");
  T* common = by_day_and_lane(call, s, "common", common_volatility);
  s.common_log_variance = common_volatility ? common : nullptr;
  return s;
}

template <class T>
ProcessStep<T> process_step(Call<T>& call, const Chains<T>& s) {
  const Index lanes = s.lanes();
  const bool selecting = call.flag("selecting");
  T* selection = call.array("selection", {selecting ? kSelectable : 0, kSelectionRows, lanes});
  const bool any_on_spread = call.flag("any_on_spread");
  const T* on_spread = call.array("on_spread", {any_on_spread ? 1 : 0, lanes});
  return {{s},
          static_cast<T>(call.number("adaptation")),
          static_cast<T>(call.number("averaging")),
          call.integer("state_sampler"),
          call.integer("joint_steps"),
          call.integer("transport_steps"),
          call.integer("tail_steps"),
          call.array("priors", {kParameters, kPriorTerms, lanes}),
          any_on_spread ? on_spread : nullptr,
          selecting ? selection : nullptr,
          call.array("settings", {kSettings, lanes}),
          call.array("parameters", {kParameters, lanes}),
          call.array("tuning", {kTunings, lanes}),
          by_day_and_lane(call, s, "log_variance"),
          by_day_and_lane(call, s, "mixing", s.heavy_tails),
          by_day_and_lane(call, s, "residuals"),
          call.array("reference", {kPathMeans, s.days, lanes}),
          call.array("running_means", {kPathMeans, s.days, lanes})};
}

template <class T>
CoefficientStep<T> coefficient_step(Call<T>& call, const ProcessStep<T>& processes, const T* gram) {
  const Chains<T>& s = processes;
  const Index width = s.width(), means = width - s.factors;
  const NormalGamma shrinkage{static_cast<int>(call.integer("shrinkage_kind")),
                              call.number("shrinkage_a"), call.number("shrinkage_c"),
                              call.number("shrinkage_d")};
  const FactorScales scales{call.integer("first_scaled"), call.number("scale_shape"),
                            call.number("scale_rate")};
  if (scales.first < s.observed)
    throw std::invalid_argument("first_scaled must be a latent factor");
  CoefficientStep<T> step{
      s,
      {},
      {},
      shrinkage,
      scales,
      call.integer("rounds"),
      gram,
      processes.parameters,
      processes.settings,
      processes.log_variance,
      call.array("design", {s.chains, s.components(), width}),
      call.template array<double>("free", {s.components(), width}),
      call.template array<double>("prior_precision", {s.assets, means, means}),
      call.template array<double>("prior_shift", {s.assets, width}),
      call.template array<double>("unit", {s.assets, s.factors}),
      call.template array<double>("coefficients", {s.chains, s.components(), width}),
      call.template array<double>("loading_precision", {s.chains, s.assets, s.factors}),
      nullptr};
  step.work = call.template array<double>("work", {s.chains, step.work_size()});
  return step;
}

template <class T>
CommonVolatilityStep<T> common_volatility_step(Call<T>& call, const ProcessStep<T>& processes) {
  const Chains<T>& s = processes;
  const Index count = s.common_log_variance ? 1 : 0, chains = count * s.chains;
  return {s,
          {},
          {},
          processes.priors,
          processes.settings,
          processes.parameters,
          processes.log_variance,
          processes.residuals,
          call.template array<double>("common_priors", {kParameters, kPriorTerms, count}),
          call.template array<double>("common_settings", {kSettings, count}),
          call.flag("common_on_spread"),
          call.template array<double>("common_parameters", {chains, kParameters}),
          call.template array<double>("common_work",
                                      {chains, CommonVolatilityStep<T>::kArrays, s.days})};
}

template <class T>
void sweep(Call<T>& call) {
  const Chains<T> s = chain_inputs(call);
  const Index lanes = s.lanes(), width = s.width();
  const GapStep<T> gaps{s, by_day_and_lane(call, s, "gaps", s.lags > 0)};
  const ProcessStep<T> processes = process_step(call, s);
  const GramStep<T> gram{{s}, call.array("gram", {GramStep<T>::row_start(width), lanes})};
  const CoefficientStep<T> coefficients = coefficient_step<T>(call, processes, gram.gram);
  const CommonVolatilityStep<T> common_volatility = common_volatility_step(call, processes);
  const bool marginal = call.flag("marginal");

  const Index particles = call.integer("particles");
  const double threshold = call.number("threshold");
  const bool tilted = call.flag("tilted"), ancestor_sampling = call.flag("ancestor_sampling");
  T* tilts = call.array("tilts", {tilted ? kTiltTerms : 0, s.days, lanes});
  T* renewals = by_day_and_lane(call, s, "renewals", particles > 0);

  const Series<T> series{s.days, lanes, processes.residuals, processes.parameters,
                         processes.settings + kInitialVariance * lanes};
  const WeightStep<T> weights{{s}, series, processes.log_variance, processes.mixing};
  if (call.flag("only_weights")) return call.run(weights);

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
  if (processes.states == kParticles) {
    Key key = s.key(s.kStates);
    key.second += s.first_lane();
    if (tilted) call.run(ProposalFit<T>{series, tilts});
    call.run(ConditionalSmc<T>{
        with_particles<T>(series, tilted ? tilts : nullptr, particles, threshold, key),
        ancestor_sampling, processes.log_variance, processes.mixing, renewals});
    if (s.weighted()) call.run(weights);
  }
  if (s.common_log_variance) {
    call.run(common_volatility);
    call.run(weights);
  }
  if (processes.selection) {
    call.run(InclusionStep<T>{s, {}, processes.parameters, processes.selection});
  }
  if (s.lags > 0) call.run(gaps);
}

}  // namespace fsv
