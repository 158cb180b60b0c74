// One day of the fast filter. Lanes hold parameter sets.
//
// The belief about each log-variance is a Gaussian of its own. Given the day's factors f and common
// log-variance g, the components are independent. So only (f, g) is importance-sampled, from a
// widened Gaussian near its conditional, and a draw's weight is a product of one-dimensional
// integrals. Matching moments then gives the new beliefs. That drops their dependence.
#pragma once

#include "core/base/random.hpp"
#include "core/filtering/component.hpp"
#include "core/model/factors.hpp"

namespace fsv {

// Component i is z = returns_i - A_i . f, as in model/factors.hpp. The first
// `common_volatility_assets` have g added to their log-variance. If there are any, g is one more
// process after the components.
template <class T>
struct PanelDay {
  using Scalar = T;
  Index sets, components, factors, common_volatility_assets, draws;
  Key key;
  const T* returns;     // (components, sets): NaN where missing
  const T* parameters;  // (kParameters, processes, sets)

  FSV_INLINE Index processes() const { return components + (common_volatility_assets > 0); }
};

// The rows of `belief`.
enum Belief { kBeliefMean, kBeliefVariance, kBeliefRows };

// The rows of `scores`.
enum FilterScore { kScoreLogDensity, kScoreEffectiveSize, kFilterScores };

// The rows of `filtered`. The last is the mean of z.
enum Filtered { kLastMean, kLastVariance, kNextMean, kNextVariance, kValue, kFiltereds };

template <class T>
struct FastFilter : PanelDay<T> {
  const T* augmented_loadings;  // (components, factors, sets)
  const T* belief;              // (kBeliefRows, processes, sets): of the day's log-variances
  T* filtered;                  // (kFiltereds, processes, sets)
  T* scores;                    // (kFilterScores, sets): the log density lacks its constants

  static constexpr Index kEach = sizeof(Component<T>) / sizeof(T);

  FSV_INLINE Index tasks(Index width) const { return blocks(this->sets, width); }
  FSV_INLINE Index cells() const { return this->sets * this->components * (this->draws + 8); }
  FSV_INLINE Index scratch() const {
    const Index K = this->factors;
    return this->processes() * (kEach + K + 4 + 2 * kFiltereds) + K * (K + 9) / 2 + 1;
  }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const;
};

template <class V>
class FastUpdate {
 public:
  using T = ScalarOf<V>;

  FSV_INLINE FastUpdate(const FastFilter<T>& step, Index task, Scratch<V> memory)
      : io(step),
        count(io.components),
        K(io.factors),
        lanes(task, io.sets),
        stored(memory.take(count * io.kEach)),
        augmented_loadings(memory.take(count * K)),
        y(memory.take(count)),
        weight(memory.take(count)),
        residual(memory.take(count)),
        spread(memory.take(count)),
        found(memory.take(io.processes() * kFiltereds)),
        sums(memory.take(io.processes() * kFiltereds)),
        centre(memory.take(K)),
        offset(memory.take(K)),
        noise(memory.take(K + 1)),
        f(K, memory) {
    for (Index j = 0; j < count * K; ++j) {
      augmented_loadings[j] = lanes.load(io.augmented_loadings + j * io.sets);
    }
    for (Index i = 0; i < count; ++i) {
      y[i] = lanes.load(io.returns + i * io.sets);
      Component<V> c{};
      c.mean = belief(kBeliefMean, i);
      c.sd = sqrt(belief(kBeliefVariance, i));
      c.phi = parameter(kPhi, i);
      c.push = parameter(kSigma, i) * parameter(kRho, i);
      // Empty lanes hold 0, and must not pass for heavy tails.
      c.nu = parameter(kNu, i) > T(0) ? parameter(kNu, i) : splat<V>(10 * kLargestNu);
      c.skew = parameter(kSkew, i);
      keep(i, c);
    }
    if (io.common_volatility_assets) {
      g = prior_g = belief(kBeliefMean, count);
      g_sd = prior_g_sd = sqrt(belief(kBeliefVariance, count));
    }
  }

  FSV_INLINE void run() {
    find_proposal();
    sample();
    store();
  }

 private:
  FSV_INLINE V parameter(int row, Index i) const {
    return lanes.load(io.parameters + (row * io.processes() + i) * io.sets);
  }
  FSV_INLINE V belief(int row, Index i) const {
    return lanes.load(io.belief + (row * io.processes() + i) * io.sets);
  }
  // A cell is missing in every set, or in none.
  FSV_INLINE bool seen(Index i) const { return !any(y[i] != y[i]); }
  FSV_INLINE V shared(Index i, V value) const {
    return i < io.common_volatility_assets ? value : V{};
  }

  // Working memory is contiguous on the CPU. A GPU thread takes a copy.
  FSV_INLINE decltype(auto) component(Index i) const {
    if constexpr (kWidth<V> > 1) {
      return *reinterpret_cast<const Component<V>*>(&stored[i * io.kEach]);
    } else {
      V values[FastFilter<T>::kEach];
      for (Index j = 0; j < io.kEach; ++j) values[j] = stored[i * io.kEach + j];
      Component<V> copy;
      __builtin_memcpy(&copy, values, sizeof(copy));
      return copy;
    }
  }
  FSV_INLINE void keep(Index i, const Component<V>& c) const {
    V values[FastFilter<T>::kEach];
    __builtin_memcpy(values, &c, sizeof(c));
    for (Index j = 0; j < io.kEach; ++j) stored[i * io.kEach + j] = values[j];
  }

  // The factors' Gaussian under `weight`, and each component's mean and variance under that.
  FSV_CALLED void solve() {
    for (Index k = 0; k < K; ++k) f.mean[k] = V{};
    for (Index j = 0; j < f.at(K, 0); ++j) f.root[j] = V{};
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k < K && seen(i); ++k) {
        const V scaled = weight[i] * augmented_loadings[i * K + k];
        f.mean[k] += scaled * y[i];
        for (Index l = 0; l <= k; ++l) f.root[f.at(k, l)] += scaled * augmented_loadings[i * K + l];
      }
    }
    f.invert();
    for (Index i = 0; i < count; ++i) {
      V z = y[i], variance{};
      for (Index k = 0; k < K; ++k) {
        V sum{};
        for (Index l = 0; l <= k; ++l) sum += f.root[f.at(k, l)] * augmented_loadings[i * K + l];
        variance += sum * sum;
        z -= augmented_loadings[i * K + k] * f.mean[k];
      }
      residual[i] = z;
      spread[i] = variance;
    }
  }

  // Iterated reweighting: first at the modes of the log-variances, then with them integrated out.
  FSV_CALLED void find_proposal() {
    constexpr int kRough = 3, kFine = 2;
    for (Index i = 0; i < count; ++i) weight[i] = exp(-component(i).mean - shared(i, g));
    for (int round = 0; round < kRough + kFine; ++round) {
      solve();
      V slope{}, curvature{};
      for (Index i = 0; i < count; ++i) {
        if (!seen(i)) continue;
        const V unit = exp(T(-0.5) * shared(i, g));
        const V s = at_most(square(residual[i]) + spread[i], splat<V>(1e24f)) + T(1e-24f);
        if (round == kRough) place(i, unit);
        const auto& c = component(i);
        V k, bend, doubt{};
        if (round < kRough) {
          const Pair<V> mode = c.mode(s * unit * unit, c.nu);
          const V e = at_most(s * unit * unit * exp(-c.mean - mode.first), splat<V>(1e15f));
          k = T(0.5) * e * ((c.nu + T(1)) / (c.nu - T(2) + e));
          bend = mode.second / (T(1) + square(c.sd) * mode.second);
        } else {
          const Integrals<V> sum = c.template integrate<true>(sqrt(s) * unit);
          k = sum.k / sum.total;
          doubt = sum.k_squared / sum.total * (T(1) + T(2) / (c.nu + T(1))) - k * k;
          bend = at_least(k - doubt, T(0.1) * at_most(k, splat<V>(1)));
        }
        slope += shared(i, k - T(0.5));
        curvature += shared(i, bend);
        weight[i] = T(2) * k / s + T(1e-30f);
        // The last weights are the curvature in z, which is less for the doubt about the variance.
        if (round + 1 == kRough + kFine) {
          weight[i] *= at_least(T(1) - T(2) * doubt / (k + T(1e-30f)), splat<V>(T(0.2)));
        }
      }
      const V v = square(prior_g_sd), keep = T(1) / (T(1) + v * curvature);
      g += bounded((v * slope - (g - prior_g)) * keep, T(2));
      g_sd = prior_g_sd * sqrt(keep);
    }
    for (Index k = 0; k < K; ++k) centre[k] = f.mean[k];
    solve();
  }

  FSV_INLINE void place(Index i, V unit) const {
    Component<V> c = component(i);
    const V z = bounded(residual[i], T(1e12)), margin = T(3) * sqrt(spread[i]);
    const V stretch = exp(shared(i, g_sd));
    c.place(at_least(abs(z) - margin, V{}) * unit / stretch, (abs(z) + margin) * unit * stretch,
            z * unit);
    keep(i, c);
  }

  // Mirrored pairs, of which every fourth is wider.
  FSV_CALLED void sample() {
    const Index dimensions = K + (io.common_volatility_assets > 0);
    const Index entries = io.processes() * kFiltereds;
    const T wide = dimensions ? T(std::pow(3.0, 1 / std::sqrt(double(dimensions)))) : T(1);
    const T wide_odds = T(-std::log(3.0) - dimensions * std::log(double(wide)));
    LaneStream<V> random(io.key, lanes.first);
    for (Index j = 0; j < entries; ++j) sums[j] = V{};
    V total{}, squares{}, peak = impossible<V>(), length{};
    for (Index draw = 0; draw < io.draws; ++draw) {
      if (draw % 2 == 0) random.fill_normal(noise, {0, dimensions}, {0, dimensions});
      const T size = draw % 2 ? -1 : draw % 8 == 6 ? wide : 1;
      length = V{};
      for (Index k = 0; k < dimensions; ++k) length += square(noise[k] *= size);
      const V gap = wide_odds + T(0.5) * length * (1 - 1 / (wide * wide));
      const V log_proposal = T(std::log(0.75)) - T(0.5) * length + softplus(gap);
      const V log_weight = usable_log_weight(weigh() - log_proposal);
      const V higher = at_least(peak, log_weight);
      const V old = peak - higher > T(-80) ? exp(peak - higher) : V{}, w = exp(log_weight - higher);
      for (Index j = 0; j < entries; ++j) sums[j] = old * sums[j] + w * found[j];
      total = old * total + w;
      squares = old * old * squares + w * w;
      peak = higher;
    }
    for (Index j = 0; j < entries; ++j) sums[j] /= total;
    const V volume = f.log_determinant_of_root() + T(K * kLogTwoPi / 2) +
                     (prior_g_sd > T(0) ? log(g_sd / prior_g_sd) : V{});
    lanes.store(io.scores + kScoreLogDensity * io.sets, peak + log(total / T(io.draws)) + volume);
    lanes.store(io.scores + kScoreEffectiveSize * io.sets, total * total / squares);
  }

  // The log joint density at the draw that `noise` gives. `found` gets the moments given the draw.
  FSV_CALLED V weigh() const {
    for (Index k = 0; k < K; ++k) {
      offset[k] = centre[k];
      for (Index l = 0; l <= k; ++l) offset[l] += f.root[f.at(k, l)] * noise[k];
    }
    Sum<V> sum{};
    V level{};
    if (io.common_volatility_assets) {
      level = g + g_sd * noise[K];
      const V u = prior_g_sd > T(0) ? (level - prior_g) / prior_g_sd : noise[K];
      const V ahead = parameter(kPhi, count) * prior_g_sd * u;
      const V moments[kFiltereds] = {u, u * u, ahead, ahead * ahead, V{}};
      for (int j = 0; j < kFiltereds; ++j) found[count * kFiltereds + j] = moments[j];
      sum.add(T(-0.5) * u * u);
    }
    const V unit = exp(T(-0.5) * level);
    for (Index i = 0; i < count; ++i) {
      const Scratch<V> out = found.from(i * kFiltereds);
      const auto& c = component(i);
      if (!seen(i)) {
        const V moments[kFiltereds] = {V{}, splat<V>(1), V{}, square(c.phi * c.sd), V{}};
        for (int j = 0; j < kFiltereds; ++j) out[j] = moments[j];
        continue;
      }
      V z = y[i];
      for (Index k = 0; k < K; ++k) z -= augmented_loadings[i * K + k] * offset[k];
      z = bounded(z, T(1e12));
      const Integrals<V> s =
          c.template integrate<false>(i < io.common_volatility_assets ? z * unit : z);
      const V inverse = T(1) / s.total;
      out[kLastMean] = s.u * inverse;
      out[kLastVariance] = s.u_squared * inverse;
      out[kNextMean] = s.ahead * inverse;
      out[kNextVariance] = s.ahead_squared * inverse;
      out[kValue] = z;
      sum.add(c.peak + log(s.total) - T(0.5) * shared(i, level));
    }
    return sum.total;
  }

  FSV_CALLED void store() const {
    for (Index i = 0; i < io.processes(); ++i) {
      const Scratch<V> s = sums.from(i * kFiltereds);
      const V mean = belief(kBeliefMean, i), variance = belief(kBeliefVariance, i);
      const V mu = parameter(kMu, i);
      const V sigma = parameter(kSigma, i), rho = i < count && seen(i) ? parameter(kRho, i) : V{};
      const V rows[kFiltereds] = {mu + bounded(mean - mu + sqrt(variance) * s[kLastMean]),
                                  variance * at_least(s[kLastVariance] - square(s[kLastMean]), V{}),
                                  mu + bounded(parameter(kPhi, i) * (mean - mu) + s[kNextMean]),
                                  at_least(s[kNextVariance] - square(s[kNextMean]), V{}) +
                                      sigma * sigma * (T(1) - rho * rho),
                                  s[kValue]};
      for (int j = 0; j < kFiltereds; ++j) {
        lanes.store(io.filtered + (j * io.processes() + i) * io.sets, rows[j]);
      }
    }
  }

  const FastFilter<T>& io;
  const Index count, K;
  const Block<V> lanes;
  const Scratch<V> stored, augmented_loadings, y, weight, residual, spread, found, sums, centre,
      offset, noise;
  FactorConditional<V> f;
  V g{}, g_sd{}, prior_g{}, prior_g_sd{};
};

template <class T>
template <class V>
FSV_INLINE void FastFilter<T>::run(Index task, Scratch<V> memory) const {
  FastUpdate<V>(*this, task, memory).run();
}

}  // namespace fsv
