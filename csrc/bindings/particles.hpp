// The particle kernels on their own. torchfsv/ops/_particles.py lists the same arguments.
#pragma once

#include "bindings/call.hpp"
#include "core/kernels.hpp"

namespace fsv {

// Indices of particles are held in the lanes' type.
constexpr Index kMostParticles = 1 << 24;

template <class T>
Particles<T> with_particles(const Series<T>& series, const T* tilts, Index particles,
                            double threshold, Key key) {
  if (particles < 1 || particles > kMostParticles) {
    throw std::invalid_argument("particles must be between 1 and " +
                                std::to_string(kMostParticles));
  }
  return {series, {}, tilts, particles, threshold, key};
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
  call.run(ParticleFilter<T>{p, call.next("daily", {kDailies, p.days, p.count})});
}

template <class T>
void conditional_smc(Call<T>& call) {
  const Particles<T> p = particle_inputs(call);
  const auto grid = [&](const char* name) { return call.next(name, {p.days, p.count}); };
  call.run(ConditionalSmc<T>{p, call.number(4) != 0, grid("log_variance"), grid("mixing"),
                             grid("renewals")});
}

}  // namespace fsv
