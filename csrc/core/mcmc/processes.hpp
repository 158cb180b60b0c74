// Updates every component's parameters, path and mixing variables, given its residuals.
#pragma once

#include "core/mcmc/chains.hpp"
#include "core/mcmc/mixture.hpp"
#include "core/mcmc/tails.hpp"
#include "core/mcmc/transport.hpp"

namespace fsv {

// The rows of `tuning`: what warm-up adapts, then a count for diagnostics. A walk is the 3 x 3 root
// of the covariance of steps in phi, sigma and rho.
enum Tuning {
  kJointWalk = 0,
  kTransportWalk = 9,
  kNuStep = 18,
  kAccepted,  // the sum over sweeps of the joint draw's acceptance probability
  kTunings
};

// The nu that stands for Gaussian tails is above this.
constexpr float kLargestNu = 1e15f;

constexpr Index kFreshDays = 24;

template <class T>
struct ProcessStep : Chains<T> {
  T adaptation, averaging;  // the gains of the step sizes and of the means; 0 after warm-up
  Index joint_steps, transport_steps;
  const T* priors;                       // (kParameters, kPriorTerms, lanes)
  T* settings;                           // (kSettings, lanes)
  T* parameters;                         // (kParameters, lanes)
  T* tuning;                             // (kTunings, lanes)
  T *log_variance, *mixing, *residuals;  // (days, lanes)
  // (2, days, lanes): means of h and of exp(-h). Warm-up copies the second to the first at times.
  const T* reference;
  T* running_means;

  FSV_INLINE Index scratch() const { return (4 + Mixture<T, false>::kArrays) * this->days; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const;
};

// One block of lanes.
template <class V>
class ProcessUpdate {
 public:
  using T = ScalarOf<V>;

  FSV_INLINE ProcessUpdate(const ProcessStep<T>& step, Index task, Scratch<V> memory)
      : io(step),
        days(io.days),
        stride(io.lanes()),
        lanes(task, stride),
        random(io.key(io.kProcess), lanes.first),
        u(memory.take(days)),
        h(memory.take(days)),
        omega(memory.take(days)),
        proposal(memory.take(days)),
        spare(memory),
        now{parameter(kMu), parameter(kPhi), parameter(kSigma), parameter(kRho),
            setting(kInitialVariance)},
        nu(parameter(kNu)) {
    for (int j = 0; j < kParameters; ++j) {
      prior[j].load(lanes, io.priors + j * kPriorTerms * stride, stride);
    }
    for (int j = 0; j < kTunings; ++j) tuning[j] = lanes.load(io.tuning + j * stride);
    lanes.read_column(io.log_variance, stride, days, h);
    if (io.heavy) lanes.read_column(io.mixing, stride, days, omega);
    lanes.read_column(io.returns, stride, days, u);
    for (Index j = 0; j < io.width(); ++j) {
      const V coefficient = lanes.load(io.effective + j * stride);
      Regressors<V>(io, lanes).read(j, 0, days, proposal);
      for (Index t = 0; t < days; ++t) u[t] -= coefficient * proposal[t];
    }
    lanes.write_column(io.residuals, stride, days, u);
  }

  template <bool Leverage>
  FSV_INLINE void run() {
    if (io.heavy) update_tails();
    update_jointly<Leverage>();
    interweave<Leverage>();
    if (io.averaging > 0) update_means();
    store();
  }

 private:
  // Draws omega and nu, and turns u from the residuals into the Gaussian part of them.
  FSV_CALLED void update_tails() {
    const auto heavy = nu > T(2) ? nu < T(kLargestNu) : nu != nu;
    V degrees = heavy ? nu : splat<V>(10);
    Tails<V> tails(days, now, u, h, spare);
    tails.refresh(degrees, omega, random);
    V current = tails.log_kernel(degrees) + prior[kNu].log_density_of_x(degrees);
    for (int round = 0; round < 2; ++round) {
      const V other = prior[kNu].step(degrees, tuning[kNuStep] * random.normal());
      const V next = tails.log_kernel(other) + prior[kNu].log_density_of_x(other);
      const V chance = acceptance(next - current + tails.log_constant_ratio(degrees, other));
      const auto accepted = random.uniform() < chance;
      degrees = accepted ? other : degrees;
      current = accepted ? next : current;
      const V growth = exp(io.adaptation * (chance - T(0.4)));
      tuning[kNuStep] = at_most(tuning[kNuStep] * growth, splat<V>(10));
    }
    nu = heavy ? degrees : nu;
    for (Index t = 0; t < days; ++t) {
      omega[t] = heavy ? (u[t] == u[t] ? tails.omega(degrees, t) : omega[t]) : omega[t];
      u[t] *= sqrt(omega[t]);
    }
    lanes.write_column(io.mixing, stride, days, omega);
  }

  // Draws mu, phi, sigma, rho and the path together.
  template <bool Leverage>
  FSV_CALLED void update_jointly() {
    Scratch<V> memory = spare;
    Mixture<V, Leverage> mixture(days, u, memory);
    const V variance = setting(kMuVariance), centre = variance > T(0) ? setting(kMuCentre) : now.mu;
    const V before = mixture.choose(now, h, random) + mu_log_weight(now.mu, centre, variance);

    // Repeats of one random walk are together still reversible.
    Dynamics<V> next = now;
    auto held = mixture.evidence(now, centre, variance);
    held.log_density += log_prior(now);
    for (Index round = 0; round < io.joint_steps; ++round) {
      const Step step = propose(next, kJointWalk);
      auto found = mixture.evidence(step.to, centre, variance);
      found.log_density += log_prior(step.to);
      const auto accepted = decide(step, found.log_density - held.log_density, kJointWalk) > T(0);
      next.take(accepted, step.to);
      held = {accepted ? found.log_density : held.log_density,
              accepted ? found.mu_mean : held.mu_mean,
              accepted ? found.mu_variance : held.mu_variance};
    }
    const V drawn = held.mu_mean + sqrt(held.mu_variance) * random.normal();
    next.mu = variance > T(0) ? drawn : now.mu;
    random.fill_normal(proposal, days);
    mixture.draw_path(next, proposal);

    const V after = mixture.log_weight(next, proposal) + mu_log_weight(next.mu, centre, variance);
    const V chance = acceptance(after - before);
    take(random.uniform() < chance, next);
    tuning[kAccepted] += chance;
  }

  template <bool Leverage>
  FSV_CALLED void interweave() {
    Transport<V, Leverage> transport(days, u, spare);
    lanes.read_column(io.reference, stride, days, transport.B);
    lanes.read_column(io.reference + days * stride, stride, days, transport.C);
    for (Index t = 0; t < days; ++t) transport.set_site(t, transport.B[t] - now.mu, transport.C[t]);
    V current = transport.template log_density<true>(now, h) + log_prior(now);
    for (Index round = 0; round < io.transport_steps; ++round) {
      const Step step = propose(now, kTransportWalk);
      const V next = transport.template log_density<false>(step.to, proposal) + log_prior(step.to);
      const auto accepted = decide(step, next - current, kTransportWalk) > T(0);
      take(accepted, step.to);
      current = accepted ? next : current;
    }

    // Forecasts rest on the end of the path, so it gets a second, nearly independent draw. A day's
    // noise moves only that day and later ones.
    for (Index t = days - smaller(days, kFreshDays); t < days; ++t) {
      const V fresh = random.normal();
      current += T(0.5) * (transport.noise[t] - fresh) * (transport.noise[t] + fresh);
      transport.noise[t] = fresh;
    }
    const V next = transport.template log_density<false>(now, proposal) + log_prior(now);
    take(random.uniform() < acceptance(next - current), now);
  }

  FSV_CALLED void update_means() {
    const auto average = [&](T* row, V x) {
      lanes.store(row, lanes.load(row) + io.averaging * (x - lanes.load(row)));
    };
    for (Index t = 0; t < days; ++t) {
      average(io.running_means + t * stride, h[t]);
      average(io.running_means + (days + t) * stride, exp(-h[t]));
    }
    // The Gaussian for a t prior on mu takes the t's slope where mu lies.
    const V* term = prior[kMu].term;
    const V s = (now.mu + setting(kUnit) - term[kCentre]) * term[kSharpness];
    const V matched = (T(1) + s * s) / (T(-2) * term[kLogOnePlusSquare] * square(term[kSharpness]));
    const V variance = term[kLogOnePlusSquare] < T(0) ? T(2) * matched : setting(kMuVariance);
    average(io.settings + kMuVariance * stride, setting(kMuVariance) > T(0) ? variance : V{});
  }

  FSV_CALLED void store() const {
    lanes.write_column(io.log_variance, stride, days, h);
    const V values[kParameters] = {now.mu, now.phi, now.sigma, nu, now.rho};
    for (int j = 0; j < kParameters; ++j) lanes.store(io.parameters + j * stride, values[j]);
    for (int j = 0; j < kTunings; ++j) lanes.store(io.tuning + j * stride, tuning[j]);
    if (io.width() == 0) return;

    const Shock<V> shock(now);
    const V rho = now.leverage(), sharpen = T(1) / (T(1) - rho * rho);
    const Scratch<V> weights = proposal, offsets = spare;
    for (Index t = 0; t < days; ++t) {
      const auto seen = u[t] == u[t];
      V weight = io.heavy ? omega[t] * exp(-h[t]) : exp(-h[t]);
      if (io.leverage && t + 1 < days) {
        offsets[t] = seen ? rho * shock(h[t], h[t + 1]) / sqrt(weight) : V{};
        weight *= sharpen;
      }
      weights[t] = seen ? weight : V{};
    }
    lanes.write_column(io.weight, stride, days, weights);
    if (io.leverage) lanes.write_column(io.offset, stride, days - 1, offsets);
  }

  FSV_INLINE V parameter(int row) const { return lanes.load(io.parameters + row * stride); }
  FSV_INLINE V setting(int row) const { return lanes.load(io.settings + row * stride); }

  FSV_INLINE V log_prior(const Dynamics<V>& d) const {
    const V sum = prior[kPhi].log_density_of_x(d.phi) + prior[kSigma].log_density_of_x(d.sigma);
    return io.leverage ? sum + prior[kRho].log_density_of_x(d.rho) : sum;
  }

  // mu's prior over the Gaussian that stands in for it.
  FSV_INLINE V mu_log_weight(V mu, V centre, V variance) const {
    const V stand_in = variance > T(0) ? T(-0.5) * square(mu - centre) / variance : V{};
    return prior[kMu].log_density(mu + setting(kUnit)) - stand_in;
  }

  template <class Mask>
  FSV_INLINE void take(Mask accepted, const Dynamics<V>& next) {
    now.take(accepted, next);
    for (Index t = 0; t < days; ++t) h[t] = accepted ? proposal[t] : h[t];
  }

  struct Step {
    Dynamics<V> to;
    V direction[3], move[3];
  };

  // A step of nearly fixed length in a random direction. In so few dimensions that mixes faster
  // than a Gaussian step, which is often too short to matter.
  FSV_CALLED Step propose(const Dynamics<V>& from, int walk) {
    const int rows[3] = {kPhi, kSigma, kRho};
    Step step{from, {}, {}};
    V length = splat<V>(1e-20f);
    for (int j = 0; j < 3; ++j) {
      step.direction[j] = random.normal() * prior[rows[j]].free();
      length += square(step.direction[j]);
    }
    const V size = T(0.6) + T(0.8) * random.uniform();
    for (int j = 0; j < 3; ++j) step.direction[j] /= sqrt(length);
    for (int j = 0; j < 9; ++j) step.move[j / 3] += tuning[walk + j] * step.direction[j % 3];
    step.to.phi = prior[kPhi].step(from.phi, size * step.move[0]);
    step.to.sigma = prior[kSigma].step(from.sigma, size * step.move[1]);
    step.to.rho = prior[kRho].step(from.rho, size * step.move[2]);
    return step;
  }

  // 1 where the step is accepted. During warm-up, the walk stretches along a step that was too
  // easy, and shrinks along one that was too hard (Vihola, 2012).
  FSV_CALLED V decide(const Step& step, V log_ratio, int walk) {
    const V chance = acceptance(log_ratio);
    const V change = sqrt(T(1) + io.adaptation * (chance - T(0.3))) - T(1);
    for (int j = 0; j < 9; ++j)
      tuning[walk + j] += change * step.move[j / 3] * step.direction[j % 3];
    return random.uniform() < chance ? splat<V>(1) : V{};
  }

  const ProcessStep<T>& io;
  const Index days, stride;
  const Block<V> lanes;
  LaneStream<V> random;
  const Scratch<V> u, h, omega, proposal, spare;
  ScalarPrior<V> prior[kParameters];
  V tuning[kTunings];
  Dynamics<V> now;
  V nu;
};

template <class T>
template <class V>
FSV_INLINE void ProcessStep<T>::run(Index task, Scratch<V> memory) const {
  ProcessUpdate<V> update(*this, task, memory);
  if (this->leverage) {
    update.template run<true>();
  } else {
    update.template run<false>();
  }
}

}  // namespace fsv
