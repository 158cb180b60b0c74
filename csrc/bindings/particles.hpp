// The particle kernels on their own. torchfsv/ops/_particles.py lists the same arguments.
#pragma once

#include "bindings/call.hpp"
#include "core/kernels.hpp"

namespace fsv {

// Indices of particles are held in the lanes' type.
constexpr Index kMostParticles = 1 << 24;

inline Index checked_particles(Index particles) {
  if (particles < 1 || particles > kMostParticles) {
    throw std::invalid_argument("particles must be between 1 and " +
                                std::to_string(kMostParticles));
  }
  return particles;
}

template <class T>
Particles<T> with_particles(const Series<T>& series, const T* tilts, Index particles,
                            double threshold, Key key) {
  return {series, {}, tilts, checked_particles(particles), threshold, key};
}

template <class T>
Key key_input(Call<T>& call) {
  return {static_cast<std::uint64_t>(call.number("key0")),
          static_cast<std::uint64_t>(call.number("key1"))};
}

template <class T>
Series<T> series_inputs(Call<T>& call) {
  const Index days = call.extent("returns", 0), count = call.extent("returns", 1);
  if (days < 1) throw std::invalid_argument("returns must have at least one day");
  return {days, count, call.array("returns", {days, count}),
          call.array("parameters", {kParameters, count}), call.array("initial_variance", {count})};
}

template <class T>
Particles<T> particle_inputs(Call<T>& call) {
  const Series<T> s = series_inputs(call);
  const bool tilted = call.extent("tilts", 0) > 0;
  const T* tilts = call.array("tilts", {tilted ? kTiltTerms : 0, s.days, s.count});
  const Key key = key_input(call);
  return with_particles(s, tilted ? tilts : nullptr, call.integer("particles"),
                        call.number("threshold"), key);
}

template <class T>
void fit_proposal(Call<T>& call) {
  const Series<T> s = series_inputs(call);
  call.run(ProposalFit<T>{s, call.array("tilts", {kTiltTerms, s.days, s.count})});
}

template <class T>
void particle_filter(Call<T>& call) {
  const Particles<T> p = particle_inputs(call);
  const bool traced = call.flag("traced");
  T* daily = call.array("daily", {kDailies, p.days, p.count});
  T* path = call.array("path", {traced ? p.days + 1 : 0, p.count});
  call.run(ParticleFilter<T>{p, daily, traced ? path : nullptr});
}

template <class T>
void panic_filter(Call<T>& call) {
  PanicFilter<T> f{};
  f.days = call.extent("returns", 0);
  f.assets = call.extent("returns", 1);
  f.factors = call.extent("process", 2) / 2;
  f.regimes = call.extent("members", 0);
  f.largest = call.extent("members", 1);
  f.sets = call.extent("rows", 0);
  f.particles = checked_particles(call.extent("cloud", 2));
  f.threshold = call.number("threshold");
  f.key = key_input(call);
  if (f.days < 1 || f.factors < 1 || f.regimes < 2) {
    throw std::invalid_argument("the filter needs a day, a factor and two regimes");
  }
  const Index width = 2 * f.factors, given = call.extent("cloud", 0) ? f.sets : 0;
  f.returns = call.array("returns", {f.days, f.assets});
  f.regime_assets = call.array("members", {f.regimes, f.largest});
  f.rows = call.array("rows", {f.sets, f.assets, f.kFirstLoading + f.factors});
  f.process = call.array("process", {f.sets, kAr1Parameters, width});
  f.stay = call.array("stay", {f.sets});
  f.cloud = call.array("cloud", {given, width + f.regimes, f.particles});
  if (!given) f.cloud = nullptr;
  f.daily = call.array("daily", {f.kDailyRows, f.days, f.sets});
  f.last = call.array("last", {f.sets, width + f.regimes, f.particles});
  f.path = call.array("path", {f.days, f.sets, width});
  f.regime = call.array("regime", {f.sets});
  call.run(f);
}

template <class T>
void conditional_smc(Call<T>& call) {
  const Particles<T> p = particle_inputs(call);
  const auto grid = [&](const char* name) { return call.array(name, {p.days, p.count}); };
  call.run(ConditionalSmc<T>{p, call.flag("ancestor_sampling"), grid("log_variance"),
                             grid("mixing"), grid("renewals")});
}

}  // namespace fsv
