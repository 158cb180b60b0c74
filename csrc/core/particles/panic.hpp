// The Rao-Blackwellised filter of Brown (2022), for each set of parameters. Lanes hold particles.
//
// A particle is the log-variances of the K factors and of the K panic factors, and the probability
// of each regime given them. Its estimate of the likelihood is unbiased.
//
// In a regime the returns have 2K factors, with the loadings [B, D B]. Let A = B' R^-1 B and
// a = B' R^-1 e, and let A_s and a_s be the same sums over the regime's members. The factors'
// precision is diag(exp(-h)) + [A, A_s; A_s, A_s]. Its first block is factorised once a particle,
// and only its Schur complement once a regime.
#pragma once

#include "core/particles/resampling.hpp"

namespace fsv {

template <class T>
struct PanicFilter : TeamKernel {
  using Scalar = T;
  enum { kAssetMean, kAssetPrecision, kFirstLoading };     // the last axis of `rows`
  enum { kDayLogDensity, kDayEffectiveSize, kDailyRows };  // the first axis of `daily`
  Index days, assets, factors, regimes, largest, sets, particles;
  double threshold;  // resample when the effective size is below this share, and at the end
  Key key;
  const T* returns;        // (days, assets)
  const T* regime_assets;  // (regimes, largest): assets, padded with any number that is not one
  const T* rows;           // (sets, assets, kFirstLoading + K): the mean, 1 / R and the loadings
  const T* process;        // (sets, kAr1Parameters, 2K)
  const T* stay;           // (sets)
  const T* cloud;  // (sets, 2K + regimes, particles) with equal weights, or null: stationary
  T* daily;        // (kDailyRows, days, sets)
  T* last;         // as `cloud`, on the last day
  T* path;         // (days, sets, 2K): the log-variances of one particle, drawn by its weight
  T* regime;       // (sets): a draw of that particle's last regime

  FSV_INLINE Index tasks(Index) const { return sets; }
  FSV_INLINE Index cells() const { return days * sets * regimes * padded(particles); }
  FSV_INLINE int members() const { return team_size(particles); }
  // A CPU vector has fewer lanes than any team has members, so the memory serves both.
  FSV_INLINE Index scratch() const {
    return (3 + 2 * height() + days * (2 * factors + 1)) * padded(particles) + all_sums() +
           (regimes + own(factors)) * members();
  }

  template <class V, class Team>
  FSV_INLINE void run(Index set, T* memory, const Team& team) const {
    factors == 1 ? filter<V, 1>(set, memory, team) : filter<V, 0>(set, memory, team);
  }

 private:
  FSV_INLINE Index height() const { return 2 * factors + regimes; }
  FSV_INLINE Index all_sums() const { return padded((regimes + 1) * factors * (factors + 1)); }
  FSV_INLINE static constexpr Index own(Index K) { return K * (3 * K + 4); }

  // `Fixed` is the number of factors, or 0 for any.
  template <class V, Index Fixed, class Team>
  FSV_CALLED void filter(Index set, T* memory, const Team& team) const {
    const Index K = Fixed ? Fixed : factors, P = padded(particles), count = particles;
    const Weights<V, Team> weights{team, count, memory, memory + P};
    T *const logs = memory + 2 * P, *state = logs + P, *spare = state + height() * P;
    T *const history = spare + height() * P, *const sums = history + days * (2 * K + 1) * P;
    const Scratch<V> lanes{reinterpret_cast<V*>(sums + all_sums()) + team.rank, team.size};
    const T* const theta = process + set * kAr1Parameters * 2 * K;
    for (Index row = 0; row < height(); ++row) {
      const T first = row < 2 * K ? theta[kMu * 2 * K + row] : T(1) / T(regimes);
      for (Index i = team.rank; i < P; i += team.size) {
        state[row * P + i] = cloud && i < count ? cloud[(set * height() + row) * count + i] : first;
      }
    }
    weights.each([&](Index i) FSV_LAMBDA { write(logs + i, V{}); });

    double before = double(count);
    T peak = 0;
    for (Index t = 0; t < days; ++t) {
      const double constant = add_up(set, t, sums, team);
      T *const kept = history + t * (2 * K + 1) * P, *const parents = kept + 2 * K * P;
      V best = impossible<V>();
      weights.each([&](Index i) FSV_LAMBDA {
        for (Index k = 0; k < K; ++k) {
          const Pair<V> noise = normals<V>(particle_bits<V>(key, set, t * (K + 1) + k, i));
          for (Index j = k; j < 2 * K; j += K) {
            const T mu = theta[kMu * 2 * K + j], phi = theta[kPhi * 2 * K + j];
            const T spread = t || cloud ? T(1) : T(1) / sqrt((T(1) - phi) * (T(1) + phi));
            const V shock =
                theta[kSigma * 2 * K + j] * spread * (j == k ? noise.first : noise.second);
            const V h = mu + bounded(phi * (read<V>(state + j * P + i) - mu) + shock);
            write(state + j * P + i, h), write(kept + j * P + i, h);
          }
        }
        const V change = weigh<V, Fixed>(stay[set], sums, state + i, lanes);
        const V total = usable_log_weight(read<V>(logs + i) - peak + change);
        write(logs + i, total), write(parents + i, iota<V>() + T(i));
        best = at_least(best, weights.unpadded(i, total, impossible<V>()));
      });
      peak = T(team.largest(best));
      const auto totals = weights.from_logs(logs, peak);
      if (team.rank == 0) {
        daily[(kDayLogDensity * days + t) * sets + set] =
            T(constant + peak + std::log(totals.sum / before));
        daily[(kDayEffectiveSize * days + t) * sets + set] = T(totals.effective_size);
      }
      before = totals.sum;
      if (t + 1 < days && totals.effective_size >= threshold * count) continue;
      weights.accumulate();
      const T start = uniforms(set, t, 0).first;
      weights.each([&](Index i) FSV_LAMBDA {
        const V parent = weights.find((iota<V>() + T(i) + start) / T(count));
        write(parents + i, parent), write(logs + i, V{});
        for (Index row = 0; row < height(); ++row) {
          write(spare + row * P + i, gather(state + row * P, parent));
        }
      });
      T* const old = state;
      state = spare;
      spare = old;
      peak = 0;
      before = double(count);
    }

    team.sync();
    for (Index row = 0; row < height(); ++row) {
      for (Index i = team.rank; i < count; i += team.size) {
        last[(set * height() + row) * count + i] = state[row * P + i];
      }
    }
    if (team.rank == 0) trace(set, state + 2 * K * P, history);
  }

  FSV_INLINE Pair<T> uniforms(Index set, Index t, Index place) const {
    const auto bits = particle_bits<T>(key, set, t * (factors + 1) + factors, place);
    return {uniform<T>(bits.first), uniform<T>(bits.second)};
  }

  // Sets a_s then A_s for each regime, and last for all assets. Gives the terms of the log density
  // that no particle changes.
  template <class Team>
  FSV_INLINE double add_up(Index set, Index t, T* sums, const Team& team) const {
    const Index K = factors;
    const T* const y = returns + t * assets;
    const T* const table = rows + set * assets * (kFirstLoading + K);
    double constant = 0;
    team.sync();
    for (Index s = team.rank; s <= regimes; s += team.size) {
      T* const sum = sums + s * K * (K + 1);
      for (Index j = 0; j < K * (K + 1); ++j) sum[j] = 0;
      for (Index m = 0; m < (s < regimes ? largest : assets); ++m) {
        const T place = s < regimes ? regime_assets[s * largest + m] : T(m);
        if (!(place >= 0 && place < T(assets)) || y[Index(place)] != y[Index(place)]) continue;
        const T* const row = table + Index(place) * (kFirstLoading + K);
        const T* const loadings = row + kFirstLoading;
        const T error = y[Index(place)] - row[kAssetMean], precision = row[kAssetPrecision];
        if (s == regimes)
          constant += log(precision) - double(precision) * error * error - kLogTwoPi;
        for (Index k = 0; k < K; ++k) {
          sum[k] += loadings[k] * precision * error;
          for (Index l = 0; l < K; ++l)
            sum[K * (k + 1) + l] += loadings[k] * precision * loadings[l];
        }
      }
    }
    return team.sum(constant) / 2;
  }

  // Factorises the (K + 1, K) array [v'; M] in place, into [(L^-1 v)'; L] with the reciprocals on
  // L's diagonal, where L L' is M + diag(floor). Gives 1 / |L|.
  template <class V>
  FSV_INLINE static V factorise(Index K, Scratch<V> array, Scratch<V> floor) {
    const Scratch<V> v = array, M = array.from(K);
    V ratio = splat<V>(1);
    for (Index k = 0; k < K; ++k) {
      for (Index l = 0; l <= k; ++l) {
        V x = M[k * K + l];
        for (Index j = 0; j < l; ++j) x -= M[k * K + j] * M[l * K + j];
        M[k * K + l] = l < k ? x * M[l * K + l] : T(1) / sqrt(floor[k] + at_least(x, V{}));
      }
      for (Index l = 0; l < k; ++l) v[k] -= M[k * K + l] * v[l];
      v[k] *= M[k * K + k];
      ratio *= M[k * K + k];
    }
    return ratio;
  }

  // Moves the regimes' probabilities on by a day, and gives the particles' part of its log density.
  template <class V, Index Fixed>
  FSV_INLINE V weigh(T stay_put, const T* sums, T* state, Scratch<V> exponents) const {
    const Index K = Fixed ? Fixed : factors, P = padded(particles), S = regimes, size = K * (K + 1);
    V registers[Fixed ? own(Fixed) : 1];
    Scratch<V> memory = Fixed ? Scratch<V>{registers, 1} : exponents.from(S);
    const Scratch<V> precision = memory.take(2 * K), first = memory.take(size);
    const Scratch<V> second = memory.take(size), W = memory.take(K * K), L = first.from(K);
    V result{}, panic_root = splat<V>(1);
    for (Index j = 0; j < 2 * K; ++j) precision[j] = exp(-read<V>(state + j * P));
    for (Index j = 0; j < size; ++j) first[j] = splat<V>(sums[S * size + j]);
    const V volume = factorise(K, first, precision);
    for (Index k = 0; k < K; ++k) {
      result += T(0.5) * (square(first[k]) - read<V>(state + k * P));
      panic_root *= sqrt(precision[K + k]);
    }

    T* const regime_probs = state + 2 * K * P;
    const T move = (T(1) - stay_put) / T(S - 1);
    V top{}, total{};
    for (Index s = 0; s < S; ++s) {
      const T *const a = sums + s * size, *const A = a + K;
      for (Index k = 0; k < K; ++k) {
        second[k] = splat<V>(a[k]);
        for (Index j = 0; j < K; ++j) {  // row k of W is L^-1 times column k of A_s
          V x = splat<V>(A[j * K + k]);
          for (Index l = 0; l < j; ++l) x -= L[j * K + l] * W[k * K + l];
          W[k * K + j] = x * L[j * K + j];
          second[k] -= W[k * K + j] * first[j];
        }
        for (Index l = 0; l <= k; ++l) {
          V x = splat<V>(A[k * K + l]);
          for (Index j = 0; j < K; ++j) x -= W[k * K + j] * W[l * K + j];
          second[K * (k + 1) + l] = x;
        }
      }
      const V ratio = factorise(K, second, precision.from(K)) * panic_root;
      V exponent{};
      for (Index k = 0; k < K; ++k) exponent += T(0.5) * square(second[k]);
      exponents[s] = exponent;
      top = at_least(top, exponent);
      write(regime_probs + s * P,
            (move + (stay_put - move) * read<V>(regime_probs + s * P)) * ratio);
    }
    for (Index s = 0; s < S; ++s)
      total += exponents[s] = read<V>(regime_probs + s * P) * exp(exponents[s] - top);
    const V inverse = T(1) / (total = at_least(total, splat<V>(1e-37f)));
    for (Index s = 0; s < S; ++s) write(regime_probs + s * P, exponents[s] * inverse);
    return result + top + log(total) + log(volume);
  }

  FSV_INLINE void trace(Index set, const T* regime_probs, const T* history) const {
    const Index K = factors, P = padded(particles);
    const Pair<T> u = uniforms(set, days - 1, 1);
    Index chosen = smaller(Index(double(u.first) * particles), particles - 1), s = 0;
    for (T left = u.second; s + 1 < regimes && (left -= regime_probs[s * P + chosen]) > 0;) ++s;
    regime[set] = T(s);
    for (Index t = days - 1; t >= 0; --t) {
      const T* const kept = history + t * (2 * K + 1) * P;
      chosen = Index(kept[2 * K * P + chosen]);
      for (Index j = 0; j < 2 * K; ++j) path[(t * sets + set) * 2 * K + j] = kept[j * P + chosen];
    }
  }
};

}  // namespace fsv
