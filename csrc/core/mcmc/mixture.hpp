// A linear Gaussian stand-in for a block of components, and the weight that makes it exact.
//
// With u the returns over the root of any t mixing variable, xi = log u^2 - h is a log chi-square.
// Ten normals approximate it, and approximate |epsilon| = exp(xi / 2) by a line for leverage
// (Omori, Chib, Shephard and Nakajima, 2007). Given which normal each day takes, h and mu
// integrate out. A move that is reversible for that model is exact once accepted by the ratio of
// weights, true density over stand-in. Skew adds a term that is linear in |epsilon| too, so it only
// moves each normal's mean.
//
// The normals' right tail is far too heavy, so after a wild day every such move would be refused.
// Out there a day takes, with a probability that rises to 1, an anchor drawn near its xi in place
// of a normal, and its stand-in is the true log density to second order at the anchor.
//
// Their left tail is too light for a return of 0, or nearly. There the true log density is a line
// in xi, and the stand-in is one normal so wide that it is all but that line.
#pragma once

#include "core/base/random.hpp"
#include "core/mcmc/transport.hpp"

namespace fsv {

struct MixtureNormal {
  double mean, precision;
  double log_height;  // log(probability / sd)
  double size;        // the mean of exp(xi / 2)
};

constexpr int kNormals = 10;

FSV_INLINE constexpr MixtureNormal mixture_normal(int j) {
  constexpr MixtureNormal table[kNormals] = {
      {1.92677, 1 / 0.11265, -4.00937239, 2.65771372},
      {1.34744, 1 / 0.17788, -2.17845316, 2.00562353},
      {0.73504, 1 / 0.26768, -1.37686428, 1.49328740},
      {0.02266, 1 / 0.40611, -1.12572770, 1.06406210},
      {-0.85173, 1 / 0.62699, -1.24873234, 0.70645820},
      {-1.97278, 1 / 0.98583, -1.66194609, 0.42182647},
      {-3.46788, 1 / 1.57469, -2.34338373, 0.21500290},
      {-5.55246, 1 / 2.54498, -3.35107342, 0.08559679},
      {-8.68384, 1 / 4.16591, -4.86438228, 0.02190191},
      {-14.65, 1 / 7.33342, -7.76421433, 0.00164779},
  };
  return table[j];
}

// Of the filter in `Mixture::evidence`, whose mean and its derivative in mu share a variance.
template <class V>
struct EvidenceMap {
  static constexpr bool kRehearsal = true;
  struct State {
    V m, dm, P;
  };
  MessageMap<V> of_mean, of_derivative;

  FSV_INLINE void step(const State& own, V precision, V target, V phi) {
    of_mean.blur(precision, {own.m, own.P});
    of_mean.through(phi, -precision * target);
    of_derivative.blur(precision, {own.dm, own.P});
    of_derivative.through(phi, -precision);
  }

  FSV_INLINE void finish(const State& state) {
    of_mean.finish({state.m, state.P});
    of_derivative.finish({state.dm, state.P});
  }

  FSV_INLINE void apply(State& state) const {
    Message<V> mean{state.m, state.P}, derivative{state.dm, state.P};
    of_mean.apply(mean);
    of_derivative.apply(derivative);
    state = {mean.b, derivative.b, mean.c};
  }
};

constexpr Index kMixtureArrays = 8;

template <class V, bool Leverage, class Team>
struct Mixture : GaussianPart<V> {
  using T = ScalarOf<V>;
  using GaussianPart<V>::days;
  using GaussianPart<V>::u;
  using GaussianPart<V>::skewed;
  static constexpr T kTailStart = 3, kTailEnd = T(4.5), kAnchorSd = T(0.15);
  // The wide normal has slope 1/2 at xi = -16, which is about where the floor on u puts it.
  static constexpr T kFlatPrecision = T(1) / 512, kFlatMean = 256 - 16;

  const Team& team;
  const Part own;
  Scratch<V> log_square;  // log u^2, with a floor
  // Day t observes h_t as `target`, with `precision` (0 if missing), and has
  // epsilon_t = base + slope (target - h_t).
  Scratch<V> target, precision, base, slope;
  Scratch<V> anchor;  // 0 on a day that took one of the ten normals, and -1 for the wide one
  Scratch<V> filtered_mean, filtered_variance;

  FSV_INLINE Mixture(const Team& members, const GaussianPart<V>& data, Scratch<V>& memory)
      : GaussianPart<V>(data),
        team(members),
        own(part_of(team, {0, days})),
        log_square(memory.take(days)),
        target(memory.take(days)),
        precision(memory.take(days)),
        base(memory.take(days)),
        slope(memory.take(days)),
        anchor(memory.take(days)),
        filtered_mean(memory.take(days)),
        filtered_variance(memory.take(days)) {
    const auto follow_level = [&](V& level, auto& map) FSV_LAMBDA {
      for (Index t = own.first; t < own.end; ++t) {
        const V square = u[t] == u[t] ? u[t] * u[t] : level;
        const V floor = T(1e-7) * level + T(1e-36);
        if (!map.kRehearsal) {
          log_square[t] = log(at_least(square, floor));
          anchor[t] = square < floor ? splat<V>(-1) : V{};
        }
        level += T(0.2) * (square - level);
        map.step(u[t] == u[t] ? splat<V>(T(0.8)) : splat<V>(1));
      }
    };
    scan<LinearMap<V>>(team, Direction::kForward, own, splat<V>(1e-4f), follow_level);
  }

  // Draws each day's stand-in given the path. Returns the path's log weight.
  FSV_CALLED V choose(const Dynamics<V> dynamics, Scratch<V> h, LaneStream<V>& random) {
    const Context context(dynamics);
    const Scratch<V> uniforms = filtered_mean;
    random.fill_uniform(uniforms, {0, days}, own);
    const LaneStream<V> rare = random.reserve(2 * days);
    Sum<V> total{};
    team.sync();
    for (Index t = own.first; t < own.end; ++t) {
      const Day day = read(context, h, t);
      V cumulative[kNormals];
      const V sum = ratios(day, cumulative), threshold = uniforms[t] * sum;
      V mean = splat<V>(mixture_normal(0).mean), p = splat<V>(mixture_normal(0).precision);
      V size = splat<V>(mixture_normal(0).size);
      FSV_UNROLL
      for (int j = 1; j < kNormals; ++j) {
        const auto beyond = threshold > cumulative[j - 1];
        mean = beyond ? splat<V>(mixture_normal(j).mean) : mean;
        p = beyond ? splat<V>(mixture_normal(j).precision) : p;
        if (Leverage || skewed) size = beyond ? splat<V>(mixture_normal(j).size) : size;
      }
      V line = size, centre{};
      if (any(day.xi > kTailStart)) {
        const V drawn = day.xi + kAnchorSd * normals<V>(rare.at(2 * t)).first;
        const auto tail = uniform<V>(rare.at(2 * t + 1).first) < tail_share(day.xi);
        const V bend = T(0.5) * exp(drawn), stiffness = bend + T(1) / (kAnchorSd * kAnchorSd);
        const V move = (T(0.5) - bend) / stiffness, root = exp(T(0.5) * drawn);
        centre = tail ? drawn : centre;
        mean = tail ? drawn + move : mean;
        p = tail ? stiffness : p;
        line = tail ? root : line;
        size = tail ? root * (T(1) + T(0.5) * move) : size;
      }
      const auto flat = anchor[t] < T(0);
      mean = flat ? splat<V>(kFlatMean) : mean;
      p = flat ? splat<V>(kFlatPrecision) : p;
      size = flat ? V{} : size;
      line = flat ? V{} : line;
      if (skewed) {
        const V move = T(0.5) * day.lean * line / p;
        mean += move;
        size += T(0.5) * line * move;
      }
      anchor[t] = flat ? anchor[t] : centre;
      target[t] = log_square[t] - mean;
      precision[t] = u[t] == u[t] ? p : V{};
      if (Leverage)
        base[t] = day.sign * size - (t + 1 < days ? this->shift(t) : V{}),
        slope[t] = T(0.5) * day.sign * line;
      total.add(log_weight(day, sum, t));
    }
    return team.total(total.total);
  }

  FSV_CALLED V log_weight(const Dynamics<V>& dynamics, Scratch<V> h) const {
    const Context context(dynamics);
    Sum<V> total{};
    team.sync();
    for (Index t = own.first; t < own.end; ++t) {
      const Day day = read(context, h, t);
      V cumulative[kNormals];
      total.add(log_weight(day, ratios(day, cumulative), t));
    }
    return team.total(total.total);
  }

  // The stand-in's log-likelihood with h and mu integrated out, and mu's conditional.
  struct Evidence {
    V log_density, mu_mean, mu_variance;
  };

  // `d.mu` is only a point to expand around. Before the data, mu is N(centre, variance).
  FSV_CALLED Evidence evidence(const Dynamics<V> d, V centre, V variance) const {
    // At mu + delta, the predicted deviation is m - delta dm, and the innovation e - delta de.
    using State = typename EvidenceMap<V>::State;
    V cross{}, curvature{};
    Sum<V> deviance{};
    const auto filter = [&](State& state, auto& map) FSV_LAMBDA {
      V m = state.m, dm = state.dm, P = state.P;
      for (Index start = own.first; start < own.end; start += 8) {
        V squares{}, determinant = splat<V>(1);
        for (Index t = start; t < smaller(start + 8, own.end); ++t) {
          const Transition next = transition(d, t);
          const V spread = T(1) + P * precision[t], keep = T(1) / spread;
          const V gain = precision[t] * keep, e = target[t] - d.mu - m, de = T(1) - dm;
          if (!map.kRehearsal) {
            determinant *= spread;
            squares += gain * e * e;
            cross += gain * e * de;
            curvature += gain * de * de;
          }
          map.step(State{m, dm, P}, precision[t], target[t] - d.mu, next.phi);
          m = next.phi * (m + P * gain * e) + next.drift;
          dm = next.phi * (dm + P * gain * de) + (d.phi - next.phi);
          P = next.phi * next.phi * P * keep + next.variance;
        }
        if (!map.kRehearsal) deviance.add(squares + log(determinant));
      }
      state = {m, dm, P};
    };
    scan<EvidenceMap<V>>(team, Direction::kForward, own, State{{}, {}, d.first_variance()}, filter);
    cross = team.total(cross);
    curvature = team.total(curvature);
    deviance.total = team.total(deviance.total);
    // The members' compensations differ, and every member must get the same result.
    if (team.size > 1) deviance.lost = V{};

    const V shrink = T(1) / (T(1) + variance * curvature), gap = centre - d.mu;
    const V delta = (gap + variance * cross) * shrink, pull = (cross - curvature * gap) * shrink;
    deviance.add(delta * (delta * curvature - T(2) * cross) + variance * pull * pull +
                 log1p(variance * curvature));
    return {T(-0.5) * deviance.total, d.mu + delta, variance * shrink};
  }

  // Filters forward and samples backward. On entry `h` holds standard normal noise.
  FSV_CALLED void draw_path(const Dynamics<V> d, Scratch<V> h) const {
    // The state is the predicted mean and variance.
    const auto filter = [&](Message<V>& state, auto& map) FSV_LAMBDA {
      V m = state.b, P = state.c;
      for (Index t = own.first; t < own.end; ++t) {
        const Transition next = transition(d, t);
        map.blur(precision[t], Message<V>{m, P});
        map.through(next.phi, -precision[t] * (target[t] - d.mu));
        filtered_variance[t] = P / (T(1) + P * precision[t]);
        filtered_mean[t] = m + filtered_variance[t] * precision[t] * (target[t] - d.mu - m);
        m = next.phi * filtered_mean[t] + next.drift;
        P = next.phi * next.phi * filtered_variance[t] + next.variance;
      }
      state = {m, P};
    };
    scan<MessageMap<V>>(team, Direction::kForward, own, Message<V>{{}, d.first_variance()}, filter);

    const auto draw = [&](V& x, auto& map) FSV_LAMBDA {
      Index t = own.end - 1;
      if (own.end == days && own.count() > 0) {
        x = filtered_mean[t] + sqrt(filtered_variance[t]) * h[t];
        if (!map.kRehearsal) h[t] = d.mu + x;
        map.step(V{});
        --t;
      }
      for (; t >= own.first; --t) {
        const Transition next = transition(d, t);
        const V m = filtered_mean[t], P = filtered_variance[t];
        const V share = P / (next.phi * next.phi * P + next.variance + T(1e-36));
        x = m + share * next.phi * (x - next.phi * m - next.drift) +
            sqrt(share * next.variance) * h[t];
        if (!map.kRehearsal) h[t] = d.mu + x;
        map.step(share * next.phi);
      }
    };
    scan<LinearMap<V>>(team, Direction::kBackward, own, V{}, draw);
  }

 private:
  // x_{t+1} ~ N(phi x_t + drift, variance), with x = h - mu.
  struct Transition {
    V phi, drift, variance;
  };

  FSV_INLINE Transition transition(const Dynamics<V>& d, Index t) const {
    if (!Leverage) return {d.phi, V{}, d.sigma * d.sigma};
    const V push = d.sigma * d.rho;
    return {d.phi - push * slope[t], push * (base[t] + slope[t] * (target[t] - d.mu)),
            d.sigma * d.sigma - (precision[t] > T(0) ? push * push : V{})};
  }

  struct Context {
    Shock<V> shock;
    V rho, scale;

    FSV_INLINE explicit Context(const Dynamics<V>& d)
        : shock(d), rho(d.leverage()), scale(sqrt(T(0.5) / (T(1) - rho * rho))) {}
  };

  // With size = exp(xi / 2), eta has the log density -(shock - pull size)^2, and skew adds lean
  // size.
  struct Day {
    V xi, log_density, sign, shock, pull, lean;
  };

  FSV_INLINE Day read(const Context& context, Scratch<V> h, Index t) const {
    const auto seen = u[t] == u[t];
    const V size = seen ? abs(u[t]) * exp(T(-0.5) * h[t]) : V{};
    Day day{};
    day.xi = seen ? log_square[t] - h[t] : V{};
    day.log_density = T(0.5) * (day.xi - size * size);
    if (skewed) {
      day.lean = u[t] < T(0) ? -this->shift(t) : this->shift(t);
      day.log_density += day.lean * size;
    }
    if (Leverage && t + 1 < days) {
      day.sign = seen ? (u[t] < T(0) ? splat<V>(-1) : splat<V>(1)) : V{};
      day.shock = context.scale * (context.shock(h[t], h[t + 1]) + context.rho * this->shift(t));
      day.pull = context.scale * context.rho * day.sign;
      day.log_density -= square(day.shock - day.pull * size);
    }
    return day;
  }

  // The running sum of each normal's density over the true one.
  FSV_INLINE V ratios(const Day& day, V* cumulative) const {
    return skewed ? ratios<true>(day, cumulative) : ratios<false>(day, cumulative);
  }

  template <bool Skewed>
  FSV_INLINE static V ratios(const Day& day, V* cumulative) {
    V sum{};
    FSV_UNROLL
    for (int j = 0; j < kNormals; ++j) {
      const MixtureNormal normal = mixture_normal(j);
      const V gap = day.xi - T(normal.mean);
      V exponent = T(normal.log_height) - day.log_density - T(normal.precision / 2) * gap * gap;
      const V size = T(normal.size) + T(normal.size / 2) * gap;
      if (Leverage) exponent -= square(day.shock - day.pull * size);
      if (Skewed) exponent += day.lean * size;
      cumulative[j] = sum += rough_exp(exponent);
    }
    return sum;
  }

  FSV_INLINE static V tail_share(V xi) {
    const V x = at_most(at_least((xi - kTailStart) / (kTailEnd - kTailStart), V{}), splat<V>(1));
    return x * x * (T(3) - T(2) * x);
  }

  FSV_INLINE V log_weight(const Day& day, V sum, Index t) const {
    V result = -log(sum);
    if (any(at_least(day.xi, anchor[t]) > kTailStart - 1)) {
      const V gap = day.xi - anchor[t], root = exp(T(0.5) * anchor[t]);
      const V size = root * (T(1) + T(0.5) * gap);
      const V stand_in = T(0.5) * (day.xi - root * root * (T(1) + gap * (T(1) + T(0.5) * gap))) -
                         square(day.shock - day.pull * size) + day.lean * size;
      const auto tail = anchor[t] > T(0);
      const V share = tail ? tail_share(day.xi) : T(1) - tail_share(day.xi);
      result = tail ? day.log_density - stand_in : result;
      result = share > T(0) ? result + log(share) : impossible<V>();
    }
    const V line = T(0.5) * (day.xi - kFlatPrecision * square(day.xi + T(16))) - square(day.shock);
    result = anchor[t] < T(0) ? day.log_density - line : result;
    return u[t] == u[t] ? result : V{};
  }
};

}  // namespace fsv
