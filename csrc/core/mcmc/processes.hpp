// Updates every component's parameters, given its residuals. It also draws the paths and the mixing
// variables, unless conditional SMC follows to do that.
#pragma once

#include "core/mcmc/mixture.hpp"
#include "core/mcmc/tails.hpp"
#include "core/mcmc/transport.hpp"
#include "core/mcmc/walk.hpp"
#include "core/mcmc/weights.hpp"

namespace fsv {

// The rows of `tuning`: the roots of the walks that warm-up adapts, then a count for diagnostics.
enum Tuning {
  kJointWalk = 0,      // phi, sigma and rho
  kTransportWalk = 9,  // the same
  kTailWalk = 18,      // nu and skew
  kAccepted = 22,      // the sum over sweeps of the path's acceptance probability
  kTunings
};

// The rows of `reference` and of `running_means`.
enum PathMean { kMeanOfH, kMeanOfPrecision, kPathMeans };

enum States { kMixture, kMultiMove, kParticles };

constexpr Index kFreshDays = 24;

template <class T>
struct ProcessStep : ChainsByLane<T> {
  T adaptation, averaging;  // the gains of the step sizes and of the means; 0 after warm-up
  Index states, joint_steps, transport_steps, tail_steps;
  const T* priors;     // (kParameters, kPriorTerms, lanes)
  const T* on_spread;  // (lanes): 1 where sigma's prior is on the stationary sd; or null
  T* selection;        // (kSelectable, kSelectionRows, lanes), or null
  T* settings;         // (kSettings, lanes)
  T* parameters;       // (kParameters, lanes)
  T* tuning;           // (kTunings, lanes)
  T *log_variance, *mixing, *residuals;  // (days, lanes). Residuals are over exp(common / 2).
  // (kPathMeans, days, lanes): of h and exp(-h). At times, warm-up copies the second to the first.
  const T* reference;
  T* running_means;

  FSV_INLINE Index scratch(int) const { return (5 + kMixtureArrays) * this->days; }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const;
};

// One block of lanes. Every member of the team makes the same draws of the parameters.
template <class V, class Team>
class ProcessUpdate {
 public:
  using T = ScalarOf<V>;

  FSV_INLINE ProcessUpdate(const ProcessStep<T>& step, Index task, Scratch<V> memory,
                           const Team& members)
      : io(step),
        team(members),
        days(io.days),
        stride(io.lanes()),
        own(part_of(team, {0, days})),
        lanes(lanes_of<V>(team, task, stride)),
        random(io.key(io.kProcess), io.first_lane() + lanes.first),
        u(memory.take(days)),
        h(memory.take(days)),
        omega(memory.take(days)),
        proposal(memory.take(days)),
        data{days, u, memory.take(days), io.skewed},
        spare(memory),
        now{parameter(kMu), parameter(kPhi), parameter(kSigma), parameter(kRho),
            setting(kInitialVariance)},
        nu(parameter(kNu)),
        skew(parameter(kSkew)) {
    for (int j = 0; j < kParameters; ++j) {
      prior[j].load(lanes, io.priors + j * kPriorTerms * stride, stride);
    }
    for (int j = 0; j < kTunings; ++j) tuning[j] = lanes.load(io.tuning + j * stride);
    for (int j = 0; io.selection && j < kSelectable * kSelectionRows; ++j) {
      selection[j] = lanes.load(io.selection + j * stride);
    }
    lanes.read_column(io.log_variance, stride, own, h);
    if (io.heavy_tails) lanes.read_column(io.mixing, stride, own, omega);
    lanes.read_column(io.returns, stride, own, u);
    for (Index j = 0; j < io.width(); ++j) {
      const V coefficient = lanes.load(io.effective + j * stride);
      Regressors<V>(io, lanes).read(j, own.first, own.count(), proposal.from(own.first));
      for (Index t = own.first; t < own.end; ++t) u[t] -= coefficient * proposal[t];
    }
    if (io.common_log_variance) lanes.read_column(io.common_log_variance, stride, own, proposal);
    for (Index t = own.first; io.common_log_variance && t < own.end; ++t) {
      u[t] *= exp(T(-0.5) * proposal[t]);
    }
    lanes.write_column(io.residuals, stride, own, u);
    team.sync();
  }

  template <bool Leverage>
  FSV_INLINE void run() {
    if (io.heavy_tails) io.skewed ? update_tails<true>() : update_tails<false>();
    if (io.states == kMixture) update_jointly<Leverage>();
    interweave<Leverage>();
    if (io.averaging > 0) update_means();
    store();
  }

 private:
  // Draws nu and skew, and turns the residuals into `data`. Where mu is free, it and the path move
  // too, so that the errors keep their width.
  template <bool Skewed>
  FSV_CALLED void update_tails() {
    enum { kWalkNu, kWalkSkew };
    const auto heavy_tails = has_heavy_tails(nu);
    Walk<V, 2> walk{{prior + kNu, prior + kSkew},
                    selected(kSelectedSkew),
                    tuning + kTailWalk,
                    io.adaptation,
                    random};
    typename Walk<V, 2>::Point at{{usable_nu(nu), skew}};
    const SkewT<V> first(at.value[kWalkNu], skew);
    Tails<V, Skewed, Team> tails(team, days, now, u, h, spare);
    tails.find_x(first, omega);
    if (io.states != kParticles) tails.refresh(first, random);

    const V mu = now.mu + setting(kUnit), excess = tails.log_excess(first);
    V rise{}, current = tails.log_kernel(first, rise) + walk.log_prior(at);
    current += prior[kMu].log_density(mu);
    for (Index round = 0; round < io.tail_steps; ++round) {
      const auto step = walk.propose(at, T(1.2) * at.value[kWalkNu] / sqrt(tails.count + T(1)));
      const SkewT<V> skew_t(step.to.value[kWalkNu], step.to.value[kWalkSkew]);
      const V higher = prior[kMu].free() * (tails.log_excess(skew_t) - excess);
      const V next = tails.log_kernel(skew_t, higher) + walk.log_prior(step.to) +
                     prior[kMu].log_density(mu + higher);
      const V log_ratio = next - current + tails.log_constant_ratio(at.value[kWalkNu], skew_t.nu);
      const auto accepted = walk.decide(step, log_ratio) > T(0) && heavy_tails;
      for (int j = 0; j < 2; ++j) at.value[j] = accepted ? step.to.value[j] : at.value[j];
      rise = accepted ? higher : rise;
      current = accepted ? next : current;
    }

    const SkewT<V> skew_t(at.value[kWalkNu], at.value[kWalkSkew]);
    nu = heavy_tails ? skew_t.nu : nu;
    skew = at.value[kWalkSkew];
    now.mu += rise;
    tails.find_omega(skew_t, rise, heavy_tails ? splat<V>(1) : V{}, omega);
    for (Index t = own.first; t < own.end; ++t) {
      h[t] += rise;
      u[t] *= sqrt(omega[t]) * skew_t.inverse_scale;
      if (Skewed) data.shifts[t] = u[t] == u[t] ? skew_t.shift(omega[t]) : V{};
    }
    lanes.write_column(io.mixing, stride, own, omega);
  }

  // Draws mu, phi, sigma, rho and the path together.
  template <bool Leverage>
  FSV_CALLED void update_jointly() {
    Scratch<V> memory = spare;
    Mixture<V, Leverage, Team> mixture(team, data, memory);
    const V variance = setting(kMuVariance), centre = variance > T(0) ? setting(kMuCentre) : now.mu;
    const V before = mixture.choose(now, h, random) + mu_log_weight(now.mu, centre, variance);

    Walk<V, 3> walk = dynamics_walk(kJointWalk);
    Dynamics<V> next = now;
    auto held = mixture.evidence(now, centre, variance);
    held.log_density += walk.log_prior(point(now)) + spread_term(now);
    for (Index round = 0; round < io.joint_steps; ++round) {
      const auto step = walk.propose(point(next), rho_reach());
      auto found = mixture.evidence(moved(step.to), centre, variance);
      found.log_density += walk.log_prior(step.to) + spread_term(moved(step.to));
      const auto accepted = walk.decide(step, found.log_density - held.log_density) > T(0);
      next.take(accepted, moved(step.to));
      held = {accepted ? found.log_density : held.log_density,
              accepted ? found.mu_mean : held.mu_mean,
              accepted ? found.mu_variance : held.mu_variance};
    }
    const V drawn = held.mu_mean + sqrt(held.mu_variance) * random.normal();
    next.mu = variance > T(0) ? drawn : now.mu;
    random.fill_normal(proposal, {0, days}, own);
    mixture.draw_path(next, proposal);

    const V after = mixture.log_weight(next, proposal) + mu_log_weight(next.mu, centre, variance);
    const V chance = acceptance(after - before);
    take(random.uniform() < chance, next);
    tuning[kAccepted] += chance;
  }

  template <bool Leverage>
  FSV_CALLED void interweave() {
    Transport<V, Leverage, Team> transport(team, data, now.mu, spare);
    lanes.read_column(io.reference + kMeanOfH * days * stride, stride, own, transport.B);
    lanes.read_column(io.reference + kMeanOfPrecision * days * stride, stride, own, transport.C);
    for (Index t = own.first; t < own.end; ++t) transport.expand(t, transport.B[t], transport.C[t]);

    const Span all{0, days};
    Walk<V, 3> walk = dynamics_walk(kTransportWalk);
    const auto log_prior = [&](const Dynamics<V>& d) FSV_LAMBDA {
      return walk.log_prior(point(d)) + prior[kMu].log_density(d.mu + setting(kUnit)) +
             spread_term(d);
    };
    V current = transport.template log_density<true>(now, all, h, h) + log_prior(now);
    for (Index round = 0; round < io.transport_steps; ++round) {
      // Only the mixture's joint draw moves mu by itself.
      const bool level = io.states != kMixture && round % 4 == 3;
      const auto step = walk.propose(point(now), rho_reach());
      const Dynamics<V> to = level ? step_of_mu() : moved(step.to);
      const V next = transport.template log_density<false>(to, all, h, proposal) + log_prior(to);
      const auto accepted = level ? random.uniform() < acceptance(next - current)
                                  : walk.decide(step, next - current) > T(0);
      take(accepted, to);
      current = accepted ? next : current;
    }

    if (io.states == kMultiMove) move_blocks(transport);
    // Forecasts rest on the end of the path, so it gets a second, nearly independent draw.
    if (io.states == kMixture) {
      transport.redraw(now, Span{days - smaller(days, kFreshDays), days}, h, proposal, random);
    }
  }

  // The multi-move sampler (Shephard and Pitt, 1997; Omori and Watanabe, 2008): the blocks between
  // random knots, in turn, each proposed from the Gaussian at its mode. All lanes share the knots.
  template <bool Leverage>
  FSV_CALLED void move_blocks(Transport<V, Leverage, Team>& transport) {
    ScalarStream knots(io.key(io.kKnots), 0);
    // Smooth paths need long blocks to move, and rough ones short blocks to be accepted.
    const Index count = 1 + blocks(days, Index(8 * std::exp2(3.5 * knots.uniform())));
    for (Index k = 1, first = 0; first < days; ++k) {
      const Index knot = Index(days * (k + knots.uniform() - 0.5) / count);
      const Span span{first, k < count ? knot : days};
      if (span.end <= span.first) continue;
      transport.find_mode(now, span, h, proposal);
      const V chance = transport.redraw(now, span, h, proposal, random);
      tuning[kAccepted] += chance * (T(span.end - span.first) / T(days));
      first = span.end;
    }
  }

  FSV_CALLED void update_means() {
    const auto average = [&](T* row, V x) {
      lanes.store(row, lanes.load(row) + io.averaging * (x - lanes.load(row)));
    };
    for (Index t = own.first; t < own.end; ++t) {
      average(io.running_means + (kMeanOfH * days + t) * stride, h[t]);
      average(io.running_means + (kMeanOfPrecision * days + t) * stride, exp(-h[t]));
    }
    team.sync();  // the others have read the settings
    if (team.rank > 0) return;
    // The Gaussian for a t prior on mu takes the t's slope where mu lies.
    const V* term = prior[kMu].term;
    const V s = (now.mu + setting(kUnit) - term[kCentre]) * term[kSharpness];
    const V matched = (T(1) + s * s) / (T(-2) * term[kLogOnePlusSquare] * square(term[kSharpness]));
    const V variance = term[kLogOnePlusSquare] < T(0) ? T(2) * matched : setting(kMuVariance);
    average(io.settings + kMuVariance * stride, setting(kMuVariance) > T(0) ? variance : V{});
  }

  FSV_CALLED void store() const {
    lanes.write_column(io.log_variance, stride, own, h);
    const V values[kParameters] = {now.mu, now.phi, now.sigma, nu, now.rho, skew};
    const Block<V> leader = if_leader(team, lanes);
    for (int j = 0; j < kParameters; ++j) leader.store(io.parameters + j * stride, values[j]);
    for (int j = 0; j < kTunings; ++j) leader.store(io.tuning + j * stride, tuning[j]);
    if (!io.weighted() || io.states == kParticles) return;
    team.sync();
    store_weights(io, lanes, own, now, SkewT<V>(usable_nu(nu), skew), u, h, omega, spare);
  }

  FSV_INLINE V parameter(int row) const { return lanes.load(io.parameters + row * stride); }
  FSV_INLINE V setting(int row) const { return lanes.load(io.settings + row * stride); }

  FSV_INLINE const V* selected(int which) const {
    return io.selection ? selection + which * kSelectionRows : nullptr;
  }

  FSV_INLINE Walk<V, 3> dynamics_walk(int row) {
    return {{prior + kPhi, prior + kSigma, prior + kRho},
            selected(kSelectedRho),
            tuning + row,
            io.adaptation,
            random};
  }

  FSV_INLINE static typename Walk<V, 3>::Point point(const Dynamics<V>& d) {
    return {{d.phi, d.sigma, d.rho}};
  }

  FSV_INLINE Dynamics<V> moved(const typename Walk<V, 3>::Point& to) const {
    enum { kWalkPhi, kWalkSigma, kWalkRho };
    return {now.mu, to.value[kWalkPhi], to.value[kWalkSigma], to.value[kWalkRho],
            now.initial_variance};
  }

  FSV_INLINE V rho_reach() const { return splat<V>(T(7) / sqrt(T(days))); }

  // A random walk as wide as mu's conditional, which phi and sigma decide.
  FSV_INLINE Dynamics<V> step_of_mu() {
    const V decay = T(1) - now.phi, count = splat<V>(T(days));
    const V variance =
        T(2) / count + now.first_variance() / (T(1) + count * abs(decay / (T(1.001) + now.phi)));
    const V prior_variance = setting(kMuVariance);
    Dynamics<V> to = now;
    to.mu +=
        T(2.4) * sqrt(variance * prior_variance / (variance + prior_variance)) * random.normal();
    return to;
  }

  FSV_INLINE V spread_term(const Dynamics<V>& d) const {
    if (!io.on_spread) return V{};
    const V correction = spread_correction(prior[kSigma], d.phi, d.sigma);
    return lanes.load(io.on_spread) > T(0) ? correction : V{};
  }

  // mu's prior over the Gaussian that stands in for it.
  FSV_INLINE V mu_log_weight(V mu, V centre, V variance) const {
    const V stand_in = variance > T(0) ? T(-0.5) * square(mu - centre) / variance : V{};
    return prior[kMu].log_density(mu + setting(kUnit)) - stand_in;
  }

  template <class Mask>
  FSV_INLINE void take(Mask accepted, const Dynamics<V>& next) {
    now.take(accepted, next);
    for (Index t = own.first; t < own.end; ++t) h[t] = accepted ? proposal[t] : h[t];
  }

  const ProcessStep<T>& io;
  const Team& team;
  const Index days, stride;
  const Part own;
  const Block<V> lanes;
  LaneStream<V> random;
  const Scratch<V> u, h, omega, proposal;
  const GaussianPart<V> data;
  const Scratch<V> spare;
  ScalarPrior<V> prior[kParameters];
  V tuning[kTunings], selection[kSelectable * kSelectionRows];
  Dynamics<V> now;
  V nu, skew;
};

template <class T>
template <class V, class Team>
FSV_INLINE void ProcessStep<T>::run(Index task, Scratch<V> memory, const Team& team) const {
  ProcessUpdate<V, Team> update(*this, task, memory, team);
  if (this->leverage) {
    update.template run<true>();
  } else {
    update.template run<false>();
  }
}

}  // namespace fsv
