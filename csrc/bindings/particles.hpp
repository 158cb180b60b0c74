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
Series<T> series_inputs(Call<T>& call) {
  const Index days = call.extent(0, 0), count = call.extent(0, 1);
  if (days < 1) throw std::invalid_argument("returns must have at least one day");
  return {days, count, call.next("returns", {days, count}),
          call.next("parameters", {kParameters, count}), call.next("initial_variance", {count})};
}

template <class T>
Particles<T> particle_inputs(Call<T>& call) {
  const Series<T> s = series_inputs(call);
  const bool tilted = call.extent(3, 0) > 0;
  const T* tilts = call.next("tilts", {tilted ? 3 : 0, s.days, s.count});
  const Key key{static_cast<std::uint64_t>(call.number(2)),
                static_cast<std::uint64_t>(call.number(3))};
  return with_particles(s, tilted ? tilts : nullptr, static_cast<Index>(call.number(0)),
                        call.number(1), key);
}

template <class T>
void fit_proposal(Call<T>& call) {
  const Series<T> s = series_inputs(call);
  call.run(ProposalFit<T>{s, call.next("tilts", {3, s.days, s.count})});
}

template <class T>
void particle_filter(Call<T>& call) {
  const Particles<T> p = particle_inputs(call);
  const bool traced = call.number(4) != 0;
  T* daily = call.next("daily", {kDailies, p.days, p.count});
  T* path = call.next("path", {traced ? p.days + 1 : 0, p.count});
  call.run(ParticleFilter<T>{p, daily, traced ? path : nullptr});
}

template <class T>
void panic_filter(Call<T>& call) {
  PanicFilter<T> f{};
  f.days = call.extent(0, 0), f.assets = call.extent(0, 1), f.factors = call.extent(3, 2) / 2;
  f.regimes = call.extent(1, 0), f.largest = call.extent(1, 1), f.sets = call.extent(2, 0);
  f.particles = checked_particles(call.extent(5, 2)), f.threshold = call.number(0);
  f.key = {static_cast<std::uint64_t>(call.number(1)), static_cast<std::uint64_t>(call.number(2))};
  if (f.days < 1 || f.factors < 1 || f.regimes < 2) {
    throw std::invalid_argument("the filter needs a day, a factor and two regimes");
  }
  const Index width = 2 * f.factors, given = call.extent(5, 0) ? f.sets : 0;
  f.returns = call.next("returns", {f.days, f.assets});
  f.members = call.next("members", {f.regimes, f.largest});
  f.rows = call.next("rows", {f.sets, f.assets, 2 + f.factors});
  f.process = call.next("process", {f.sets, 3, width});
  f.stay = call.next("stay", {f.sets});
  f.cloud = call.next("cloud", {given, width + f.regimes, f.particles});
  if (!given) f.cloud = nullptr;
  f.daily = call.next("daily", {2, f.days, f.sets});
  f.last = call.next("last", {f.sets, width + f.regimes, f.particles});
  f.path = call.next("path", {f.days, f.sets, width});
  f.regime = call.next("regime", {f.sets});
  call.run(f);
}

template <class T>
void conditional_smc(Call<T>& call) {
  const Particles<T> p = particle_inputs(call);
  const auto grid = [&](const char* name) { return call.next(name, {p.days, p.count}); };
  call.run(ConditionalSmc<T>{p, call.number(4) != 0, grid("log_variance"), grid("mixing"),
                             grid("renewals")});
}

}  // namespace fsv
