// One day of the exact filter, for each parameter set. Lanes hold particles.
//
// A particle is every process' log-variance. The mixing variables come from their prior, and the
// factors are integrated out of the weight. The estimate of the density is unbiased, but the
// weights collapse beyond a handful of assets.
#pragma once

#include "core/filtering/fast.hpp"
#include "core/particles/resampling.hpp"

namespace fsv {

// `draws` counts the particles, and is a multiple of 16.
template <class T>
struct JointFilter : PanelDay<T>, TeamKernel {
  const T* augmented_loadings;  // (sets, components, factors)
  const T* particles;           // (sets, processes, draws), with equal weights
  T *last, *next;               // the same after resampling, and for the next day
  T* values;                    // (components, sets): the mean of z
  T* scores;                    // (kFilterScores, sets)

  FSV_INLINE Index tasks(Index) const { return this->sets; }
  FSV_INLINE Index cells() const { return this->sets * this->components * this->draws; }
  FSV_INLINE int members() const { return team_size(this->draws); }
  // A CPU vector has fewer lanes than any team has members, so the memory serves both.
  FSV_INLINE Index scratch() const {
    const Index own = 2 * this->components + this->factors * (this->factors + 3) / 2;
    return (2 + 2 * this->components) * this->draws + own * members();
  }

  template <class V, class Team>
  FSV_CALLED void run(Index set, T* memory, const Team& team) const {
    const Index count = this->components, P = this->draws, first = set * this->processes() * P;
    const Weights<V, Team> weights{team, P, memory, memory + P};
    T *const z = memory + 2 * P, *const epsilon = z + count * P;
    const Scratch<V> own{reinterpret_cast<V*>(epsilon + count * P) + team.rank, team.size};
    V largest = impossible<V>();
    weights.each([&](Index p) FSV_LAMBDA {
      const V log_weight = usable_log_weight(weigh<V>(set, p, own, z, epsilon));
      write(weights.values + p, log_weight);
      largest = at_least(largest, log_weight);
    });
    const T peak = T(team.largest(largest));
    const auto totals = weights.from_logs(weights.values, peak);
    for (Index i = 0; i < count; ++i) {
      V sum{};
      weights.each([&](Index p)
                       FSV_LAMBDA { sum += read<V>(weights.values + p) * read<V>(z + i * P + p); });
      const double mean = team.sum(sum) / totals.sum;
      if (team.rank == 0) values[i * this->sets + set] = T(mean);
    }
    if (team.rank == 0) {
      scores[kScoreLogDensity * this->sets + set] =
          T(peak + std::log(totals.sum / P) + log_constant(set));
      scores[kScoreEffectiveSize * this->sets + set] = T(totals.effective_size);
    }

    weights.accumulate();
    const Index slots = 2 * count + this->factors;
    const T start = uniform<T>(particle_bits<T>(this->key, set, slots + 1, 0).first);
    weights.each([&](Index p) FSV_LAMBDA {
      const V parent = weights.find((iota<V>() + T(p) + start) / T(P));
      for (Index i = 0; i < this->processes(); ++i) {
        const V h = gather(particles + first + i * P, parent);
        const T mu = parameter(kMu, i, set), rho = seen(i, set) ? parameter(kRho, i, set) : 0;
        V eta = std::sqrt(1 - rho * rho) * normal<V>(set, count + this->factors + i, p);
        if (rho != 0) eta += rho * gather(epsilon + i * P, parent);
        const V x = parameter(kPhi, i, set) * (h - mu) + parameter(kSigma, i, set) * eta;
        write(last + first + i * P + p, h), write(next + first + i * P + p, mu + bounded(x));
      }
    });
  }

 private:
  FSV_INLINE T parameter(int row, Index i, Index set) const {
    return this->parameters[(row * this->processes() + i) * this->sets + set];
  }
  FSV_INLINE T observed(Index i, Index set) const { return this->returns[i * this->sets + set]; }
  FSV_INLINE bool seen(Index i, Index set) const {
    return i < this->components && observed(i, set) == observed(i, set);
  }

  template <class V>
  FSV_CALLED V normal(Index set, Index slot, Index p) const {
    return normals<V>(particle_bits<V>(this->key, set, slot, p)).first;
  }

  FSV_INLINE double log_constant(Index set) const {
    double sum = this->factors * kLogTwoPi / 2;
    for (Index i = 0; i < this->components; ++i) {
      if (!seen(i, set)) continue;
      const double a = parameter(kNu, i, set) / 2.0, d = a - 1.0 / 3;
      sum += has_heavy_tails(2 * a) ? (a - 0.5) * std::log(d) - d - log_gamma(a) : -kLogTwoPi / 2;
    }
    return sum;
  }

  // Of the particles from p on. It also draws their factors, which give z and epsilon.
  template <class V>
  FSV_CALLED V weigh(Index set, Index p, Scratch<V> memory, T* z, T* epsilon) const {
    const Index count = this->components, K = this->factors, P = this->draws;
    const T* h = particles + set * this->processes() * P + p;
    const T* rows = augmented_loadings + set * count * K;
    const Scratch<V> y = memory.take(count), weight = memory.take(count);
    FactorConditional<V> f(K, memory);
    V sum{};
    for (Index i = 0; i < count; ++i) {
      y[i] = weight[i] = V{};
      if (!seen(i, set)) continue;
      const V x =
          read<V>(h + i * P) + (i < this->common_volatility_assets ? read<V>(h + count * P) : V{});
      y[i] = splat<V>(observed(i, set));
      weight[i] = exp(-x);
      sum -= T(0.5) * x;
      const T nu = parameter(kNu, i, set);
      if (!has_heavy_tails(nu)) continue;
      // A gamma from a normal, with the weight that makes it exact (Marsaglia and Tsang, 2000).
      const T d = nu / 2 - T(1.0 / 3);
      const V u = normal<V>(set, i, p), drawn = u / std::sqrt(9 * d);
      const V w = at_least(drawn, splat<V>(-0.999f)), cube = w * (T(3) + w * (T(3) + w));
      const SkewT<V> skew_t(splat<V>(nu), splat<V>(parameter(kSkew, i, set)));
      const V omega = d / (nu / 2 - 1) * (T(1) + w) * square(T(1) + w);
      const V precision = omega * square(skew_t.inverse_scale);
      weight[i] *= precision;
      y[i] -= skew_t.shift(omega) / sqrt(weight[i]);
      sum += d * (T(3) * detail::log(T(1) + w, w) - cube) + T(0.5) * (u * u + log(precision));
      sum = drawn > T(-0.999f) ? sum : impossible<V>();
    }
    f.solve(Solo{}, rows, K, count, y, weight);
    const auto unexplained = [&](Index i) FSV_LAMBDA {
      V rest = y[i];
      for (Index k = 0; k < K; ++k) rest -= rows[i * K + k] * f.mean[k];
      return rest;
    };
    for (Index i = 0; i < count; ++i) sum -= T(0.5) * weight[i] * square(unexplained(i));
    for (Index k = 0; k < K; ++k) {
      const V noise = normal<V>(set, count + k, p);
      for (Index l = 0; l <= k; ++l) f.mean[l] += f.root[f.at(k, l)] * noise;
    }
    for (Index i = 0; i < count; ++i) {
      const V rest = unexplained(i);
      write(epsilon + i * P + p, bounded(rest * sqrt(weight[i]), T(1e6)));
      write(z + i * P + p, seen(i, set) ? bounded(rest + (observed(i, set) - y[i]), T(1e12)) : V{});
    }
    return sum + f.log_determinant_of_root();
  }
};

}  // namespace fsv
