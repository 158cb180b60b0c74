// The particle filter, with systematic resampling. Its estimate of the likelihood is unbiased.
#pragma once

#include "core/particles/cloud.hpp"

namespace fsv {

// The rows of `daily`. With tilts, all of them include the look-ahead, so only the sum of the
// first and the effective sizes are of use.
enum Daily { kLogDensity, kEffectiveSize, kMeanOfX, kVarianceOfX, kMeanOfExpX, kDailies };

template <class T>
struct ParticleFilter : Particles<T> {
  T* daily;  // (kDailies, days, count)
  T* path;   // null, or (days + 1, count): x of one particle, drawn by its weight, and a day more

  FSV_INLINE Index scratch() const {
    return (this->kArrays + 2 + (path ? 2 * this->days : 0)) * padded(this->particles);
  }

  template <class V, class Team>
  FSV_INLINE void run(Index series, T* memory, const Team& team) const {
    T* const own = memory + this->kArrays * padded(this->particles);
    this->template with_cloud<V>(series, memory, team, [&](auto cloud) FSV_LAMBDA {
      filter<V>(cloud, series, own, own + padded(this->particles));
    });
  }

 private:
  template <class V, class AnyCloud>
  FSV_CALLED void filter(AnyCloud& cloud, Index series, T* xs, T* roots) const {
    const auto weights = cloud.weights;
    const Index days = this->days, count = this->particles;
    const Index row = padded(count);
    T* const history = roots + row;  // for each day, x and the next day's parents
    const double constant = cloud.log_constant();
    double before = double(count);
    T centre = 0;
    for (Index t = 0; t < days; ++t) {
      const auto totals = cloud.advance(t, nullptr, [&](Index i, V x, V, V root) FSV_LAMBDA {
        write(xs + i, x), write(roots + i, root);
        if (!path) return;
        write(history + 2 * t * row + i, x),
            write(history + (2 * t + 1) * row + i, iota<V>() + T(i));
      });
      V first{}, second{}, level{};
      weights.each([&](Index i) FSV_LAMBDA {
        const V w = read<V>(weights.values + i), gap = read<V>(xs + i) - centre;
        first += w * gap;
        second += w * gap * gap;
        level += w > T(0) ? w / square(read<V>(roots + i)) : V{};
      });
      const double mean = weights.team.sum(first) / totals.sum;
      const double variance = at_least(weights.team.sum(second) / totals.sum - mean * mean, 0.0);
      const double mean_level = weights.team.sum(level) / totals.sum;
      if (weights.team.rank == 0) {
        double found[kDailies] = {
            cloud.peak + std::log(totals.sum / before) + (cloud.seen(t) ? constant : 0),
            totals.effective_size, centre + mean, variance, mean_level};
        if (this->tilts) {
          found[kLogDensity] += cloud.tilt(t).log_constant();
          if (t == 0) found[kLogDensity] += cloud.tilt(0).log_integral(T(0));
        }
        for (int j = 0; j < kDailies; ++j)
          daily[(j * days + t) * this->count + series] = T(found[j]);
      }
      centre = T(centre + mean);
      before = totals.sum;
      if (t + 1 == days || !cloud.wants_resampling(totals)) continue;
      weights.accumulate();
      const T start = cloud.template uniforms<T>(t, 0).first;
      if (!path) weights.spread(start, cloud.ahead, xs);  // it may spill into `roots`
      cloud.resample([&](Index i) FSV_LAMBDA {
        if (!path) return read<V>(xs + i);
        const V parent = weights.find((iota<V>() + T(i) + start) / T(count));
        write(history + (2 * t + 1) * row + i, parent);
        return gather(cloud.ahead, parent);
      });
      before = double(count);
    }
    if (!path) return;

    weights.accumulate();
    if (weights.team.rank) return;
    Index chosen = Index(weights.find(cloud.template uniforms<T>(days - 1, 0).first));
    const T noise = normals<T>(particle_bits<T>(this->key, series, 2 * days + 1, 0)).first;
    path[days * this->count + series] =
        cloud.ahead[chosen] + sqrt(cloud.tilt(days).variance) * noise;
    for (Index t = days - 1; t >= 0; --t) {
      chosen = Index(history[(2 * t + 1) * row + chosen]);
      path[t * this->count + series] = history[2 * t * row + chosen];
    }
  }
};

}  // namespace fsv
