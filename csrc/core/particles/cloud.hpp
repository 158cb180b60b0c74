// One series' particles, moved a day at a time. Lanes hold particles.
//
// A particle is x = h - mu and the mixing variable omega. x comes from its transition times the
// day's tilt, which is 1 for the bootstrap filter, and omega from the map of core/model/skew_t.hpp.
// The weights include the next day's chi, so the cloud targets the filter times that look-ahead.
#pragma once

#include "core/particles/proposal.hpp"
#include "core/particles/resampling.hpp"

namespace fsv {

template <class T>
struct Particles : Series<T>, TeamKernel {
  static constexpr Index kArrays = 6;
  const T* tilts;  // as `ProposalFit` gives them, or null
  Index particles;
  double threshold;  // resample when the effective size is below this share
  Key key;

  FSV_INLINE Index tasks(Index) const { return this->count; }
  FSV_INLINE int members() const { return team_size(particles); }
  FSV_INLINE Index cells() const { return this->days * this->count * padded(particles); }

  // Calls run(cloud) with the cloud of the series' tails.
  template <class V, class Team, class Run>
  FSV_INLINE void with_cloud(Index series, T* memory, const Team& team, Run run) const;
};

template <class V, class Team, Errors Kind>
class Cloud {
 public:
  using T = ScalarOf<V>;
  using Totals = typename Weights<V, Team>::Totals;
  static constexpr bool kHeavyTails = Kind != kNormalErrors;

  // The state that particle 0 must take.
  struct Reference {
    T x, omega;
  };

  const Dynamics<T> d;
  const Weights<V, Team> weights;
  T* const log_weight;  // less `peak`, they are the logs of the weights
  T peak = 0;
  T* ahead;  // the mean of the next day's x

  FSV_INLINE Cloud(const Particles<T>& io, Index series, T* memory, const Team& team)
      : d(io.dynamics(Block<T>(series, io.count))),
        weights{team, io.particles, memory, memory + padded(io.particles)},
        log_weight(memory + 2 * padded(io.particles)),
        ahead(memory + 3 * padded(io.particles)),
        io_(io),
        series_(series),
        unit_(exp(T(-0.5) * d.mu)),
        nu_(usable_nu(io.parameters[kNu * io.count + series])),
        skew_t_(splat<V>(nu_), splat<V>(io.parameters[kSkew * io.count + series])),
        spare_(memory + 4 * padded(io.particles)),
        noise_(memory + 5 * padded(io.particles)) {
    weights.each([&](Index i) FSV_LAMBDA { write(ahead + i, V{}), write(log_weight + i, V{}); });
  }

  FSV_INLINE T at(const T* array, Index t) const { return array[t * io_.count + series_]; }
  FSV_INLINE bool seen(Index t) const { return at(io_.returns, t) == at(io_.returns, t); }

  FSV_INLINE Tilt<T> tilt(Index t) const {
    const T variance = t == 0        ? d.first_variance()
                       : seen(t - 1) ? d.variance_after_return()
                                     : d.sigma * d.sigma;
    if (!io_.tilts || t == io_.days) return {0, 0, 0, variance};
    return {at(io_.tilts, kTiltCentre * io_.days + t), at(io_.tilts, kTiltSlope * io_.days + t),
            at(io_.tilts, kTiltCurvature * io_.days + t), variance};
  }

  // What `advance` leaves out of each weight on a day with a return.
  FSV_INLINE double log_constant() const {
    const double tails = tail_constant(nu_) + std::log(double(lane(skew_t_.inverse_scale, 0)));
    return -0.5 * d.mu + (kHeavyTails ? tails + kLogTwoPi / 2 : -kLogTwoPi / 2);
  }

  // Draws and weighs day t's particles. Calls keep(first particle, x, omega, exp(-x / 2)).
  template <class Keep>
  FSV_INLINE Totals advance(Index t, const Reference* reference, Keep keep) {
    const Tilt<T> now = tilt(t), next = tilt(t + 1);
    const bool observed = seen(t), tilted = io_.tilts;
    const T y = at(io_.returns, t) * unit_, sd = sqrt(now.variance * now.keep), old_peak = peak;
    const T phi = d.phi, push = observed ? d.sigma * d.rho : 0;
    // Without a mixing variable, one pair of normals serves two days.
    if (kHeavyTails || t % 2 == 0) draw_noise(t);
    const T *const for_x = kHeavyTails || t % 2 == 0 ? spare_ : noise_, *const for_omega = noise_;
    const Weights<V, Team> local = weights;
    T *const means = ahead, *const logs = log_weight;
    V largest = impossible<V>();
    local.each([&](Index i) FSV_LAMBDA {
      const bool held = reference && i == 0;
      V x = (tilted ? now.mean(read<V>(means + i)) : read<V>(means + i)) + sd * read<V>(for_x + i);
      if (held) x = iota<V>() == T(0) ? splat<V>(reference->x) : x;
      const V root = exp(T(-0.5) * x);
      V omega = splat<V>(1), epsilon{}, change{};
      if (observed && kHeavyTails) {
        const typename SkewT<V>::template Day<Kind == kSkewedErrors> day(skew_t_, y * root);
        V u = read<V>(for_omega + i);
        if (held) u = iota<V>() == T(0) ? day.x(splat<V>(reference->omega)) : u;
        omega = day.omega(u);
        epsilon = day.epsilon(omega);
        change = day.log_density_of_e() + day.log_density_of_x(u) + T(0.5) * (u * u - x);
      } else if (observed) {
        epsilon = y * root;
        change = T(-0.5) * (epsilon * epsilon + x);
      }
      const V mean = bounded(phi * x + push * epsilon);
      if (tilted) change += next.log_integral(mean) - now(x);
      const V total = usable_log_weight(read<V>(logs + i) - old_peak + change);
      write(means + i, mean), write(logs + i, total);
      largest = at_least(largest, local.unpadded(i, total, impossible<V>()));
      keep(i, x, omega, root);
    });
    peak = T(local.team.largest(largest));
    return local.from_logs(logs, peak);
  }

  FSV_INLINE bool wants_resampling(const Totals& totals) const {
    return totals.effective_size < io_.threshold * io_.particles;
  }

  // Uniforms of day t for the particles from `first` on.
  template <class U>
  FSV_INLINE Pair<U> uniforms(Index t, Index first) const {
    const auto bits = particle_bits<U>(io_.key, series_, 2 * t + 1, first);
    return {uniform<U>(bits.first), uniform<U>(bits.second)};
  }

  // The particles start again with equal weights, and these means of the next day's x.
  template <class Means>
  FSV_INLINE void resample(Means means) {
    weights.each([&](Index i)
                     FSV_LAMBDA { write(spare_ + i, means(i)), write(log_weight + i, V{}); });
    T* const old = ahead;
    ahead = spare_;
    spare_ = old;
    peak = 0;
    weights.team.sync();
  }

 private:
  // A loop of its own is faster: the processor can then overlap the short chains of both.
  FSV_INLINE void draw_noise(Index t) const {
    const Key key = io_.key;
    const Index series = series_;
    T *const first = spare_, *const second = noise_;
    weights.each([=](Index i) FSV_LAMBDA {
      const Pair<V> noise = normals<V>(particle_bits<V>(key, series, 2 * t, i));
      write(first + i, noise.first), write(second + i, noise.second);
    });
  }

  const Particles<T>& io_;
  const Index series_;
  const T unit_, nu_;
  const SkewT<V> skew_t_;
  T *spare_, *const noise_;
};

template <class T>
template <class V, class Team, class Run>
FSV_INLINE void Particles<T>::with_cloud(Index series, T* memory, const Team& team, Run run) const {
  if (!has_heavy_tails(this->parameters[kNu * this->count + series])) {
    run(Cloud<V, Team, kNormalErrors>(*this, series, memory, team));
  } else if (this->parameters[kSkew * this->count + series] == 0) {
    run(Cloud<V, Team, kStudentErrors>(*this, series, memory, team));
  } else {
    run(Cloud<V, Team, kSkewedErrors>(*this, series, memory, team));
  }
}

}  // namespace fsv
