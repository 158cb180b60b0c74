// Coordinates between the centred and the non-centred ones, for interweaving (Yu and Meng, 2011).
//
// The parameters are tied tightly to the path, to its shocks, and to the mixture's indicators. They
// are nearly independent of the noise that would draw the path from a Gaussian approximation to its
// posterior. So this finds that noise, by the recurrences of core/variational/path.hpp, and lets
// the parameters move under the exact density while the path follows. New noise on a span of days
// gives a proposal for that part of the path.
//
// The approximation expands each day's log density, and its epsilon, around a path that does not
// depend on the current one. A poor choice slows the chain, and does not bias it.
#pragma once

#include "core/base/scan.hpp"
#include "core/mcmc/priors.hpp"

namespace fsv {

// The data of one block of lanes given its mixing variables: epsilon = u exp(-h / 2) - shift.
template <class V>
struct GaussianPart {
  Index days;
  Scratch<V> u;  // NaN where missing
  Scratch<V> shifts;
  bool skewed;

  FSV_INLINE V shift(Index t) const { return skewed ? shifts[t] : V{}; }
};

template <class V, bool Leverage, class Team>
struct Transport : GaussianPart<V> {
  using T = ScalarOf<V>;
  using GaussianPart<V>::days;
  using GaussianPart<V>::u;

  const Team& team;
  // In terms of h - origin: the sites, and epsilon as a line.
  V origin;
  Scratch<V> pull, precision, base, slope;
  Scratch<V> noise, B, C;

  FSV_INLINE Transport(const Team& members, const GaussianPart<V>& data, V level, Scratch<V> memory)
      : GaussianPart<V>(data),
        team(members),
        origin(level),
        pull(memory.take(days)),
        precision(memory.take(days)),
        base(memory.take(days)),
        slope(memory.take(days)),
        noise(memory.take(days)),
        B(memory.take(days)),
        C(memory.take(days)) {}

  // Around h, where exp(-h) is about `inverse`.
  FSV_INLINE void expand(Index t, V h, V inverse) {
    const auto seen = u[t] == u[t];
    const V limit = splat<V>(45), m = this->shift(t), x = h - origin;
    const V e = at_most(at_least(u[t] * sqrt(inverse), -limit), limit);
    const V c = at_least(T(0.5) * e * (e - T(0.5) * m), V{});
    precision[t] = seen ? c : V{};
    pull[t] = seen ? c * x + T(0.5) * (e * (e - m) - T(1)) : V{};
    if (!Leverage) return;
    slope[t] = seen ? T(-0.5) * e : V{};
    base[t] = seen ? e * (T(1) + T(0.5) * x) - m : V{};
  }

  // The log density of the returns and the noise, in the terms that hold the span. With `Invert`
  // the noise is found from the span of `path`. Otherwise that is found from the noise. `around`
  // has the days next to the span. The team splits the span, and first syncs.
  template <bool Invert>
  FSV_CALLED V log_density(const Dynamics<V> d, Span span, Scratch<V> around,
                           Scratch<V> path) const {
    const V rho = d.leverage(), push = d.sigma * rho, level = d.mu - origin;
    const V narrow = sqrt(d.variance_after_return());
    const V excess = rho / sqrt((T(1) - rho) * (T(1) + rho));
    // Given day t, the next x has about the mean `ahead`, and the sd `width`.
    const auto line = [&](Index t, V x) FSV_LAMBDA { return base[t] + slope[t] * (x + level); };
    const auto width = [&](Index t) FSV_LAMBDA {
      return Leverage ? (u[t] == u[t] ? narrow : d.sigma) : d.sigma;
    };

    const auto gain = [&](Index t)
                          FSV_LAMBDA { return Leverage ? d.phi + push * slope[t] : d.phi; };
    const Part own = part_of(team, span);
    team.sync();

    // The message that later days send to `ahead`.
    Message<V> later{};
    if (span.end < days) {
      later.c = d.sigma > T(0) ? T(1) / square(width(span.end - 1)) : V{};
      later.b = later.c * (around[span.end] - d.mu);
    }
    const auto filter = [&](Message<V>& message, auto& map) FSV_LAMBDA {
      V b = message.b, c = message.c;
      for (Index t = own.end - 1; t >= own.first; --t) {
        const V g = gain(t);
        map.through(g, Leverage ? push * line(t, V{}) : V{});
        if (Leverage) b -= c * push * line(t, V{});
        B[t] = b = pull[t] - precision[t] * level + g * b;
        C[t] = c = precision[t] + g * g * c;
        if (t == span.first) break;
        map.blur(square(width(t - 1)), Message<V>{b, c});
        const V keep = T(1) / (T(1) + square(width(t - 1)) * c);
        b *= keep;
        c *= keep;
      }
      message = {b, c};
    };
    scan<MessageMap<V>>(team, Direction::kBackward, own, later, filter);

    V ahead{}, w = sqrt(d.first_variance()), error{};
    // Takes day t's x, and returns its deviance.
    const auto observe = [&](Index t, V x) FSV_LAMBDA {
      const auto seen = u[t] == u[t];
      const V epsilon = u[t] * exp(T(-0.5) * (d.mu + x)) - this->shift(t);
      ahead = d.phi * x;
      w = width(t);
      if (Leverage) {
        ahead += push * line(t, x);
        error = seen ? excess * (line(t, x) - epsilon) : V{};
      }
      return seen ? x + level + epsilon * epsilon : V{};
    };
    const auto shock = [&](V x) FSV_LAMBDA { return w > T(0) ? (x - ahead) / w : V{}; };
    Sum<V> deviance{};
    // x enters as that of the day before the member's first, and leaves as that of its last.
    const auto follow = [&](V& x, auto& map) FSV_LAMBDA {
      if (own.first > 0 && own.count() > 0) observe(own.first - 1, x);
      for (Index start = own.first; start < own.end; start += 8) {
        V sum{}, determinant = splat<V>(1);
        for (Index t = start; t < smaller(start + 8, own.end); ++t) {
          const V spread = T(1) + w * w * C[t], keep = T(1) / spread;
          const V drift = w * keep * (B[t] - C[t] * ahead);
          V eta;
          if (Invert) {
            x = path[t] - d.mu;
            eta = shock(x);
            noise[t] = (eta - drift) * sqrt(spread);
          } else {
            eta = drift + sqrt(keep) * noise[t];
            x = ahead + w * eta;
            path[t] = d.mu + x;
          }
          if (map.kRehearsal) map.step(t > 0 ? keep * gain(t - 1) : V{});
          determinant *= spread;
          sum += square(eta + error);
          sum += observe(t, x);
        }
        if (!map.kRehearsal) deviance.add(sum + log(determinant));
      }
    };
    V before = span.first > 0 ? around[span.first - 1] - d.mu : V{};
    if (Invert) {
      if (own.first > span.first) before = path[own.first - 1] - d.mu;
    } else {
      skip_to_part<LinearMap<V>>(team, Direction::kForward, own, before, V{}, follow);
      // The rehearsal has moved these, and the first of all the days needs them as they were.
      ahead = error = V{};
      w = sqrt(d.first_variance());
    }
    NoMap none;
    follow(before, none);
    if (span.end < days && team.rank + 1 == own.parts) {
      deviance.add(square(shock(around[span.end] - d.mu) + error));
    }
    return T(-0.5) * team.total(deviance.total);
  }

  // Proposes the span of `h` afresh in `proposal`, and accepts or refuses it. Returns the chance.
  template <class Random>
  FSV_CALLED V redraw(const Dynamics<V>& d, Span span, Scratch<V> h, Scratch<V> proposal,
                      Random& random) const {
    const Part own = part_of(team, span);
    const V inverted = -log_density<true>(d, span, h, h);
    V log_ratio = team.rank == 0 ? inverted : V{};
    for (Index t = own.first; t < own.end; ++t) log_ratio -= T(0.5) * square(noise[t]);
    random.fill_normal(noise, span, own);
    for (Index t = own.first; t < own.end; ++t) log_ratio += T(0.5) * square(noise[t]);
    log_ratio = team.total(log_ratio);
    const V chance = acceptance(log_ratio + log_density<false>(d, span, h, proposal));
    const auto accepted = random.uniform() < chance;
    for (Index t = own.first; t < own.end; ++t) h[t] = accepted ? proposal[t] : h[t];
    team.sync();
    return chance;
  }

  // Expands around the span's mode given its neighbours, by Newton's method.
  FSV_CALLED void find_mode(const Dynamics<V>& d, Span span, Scratch<V> h, Scratch<V> mode) {
    const Part own = part_of(team, span);
    team.sync();
    // The day before was last expanded around a mode that depends on this span.
    if (span.first > 0 && team.rank == 0) {
      expand(span.first - 1, h[span.first - 1], exp(-h[span.first - 1]));
    }
    for (int round = 0; round < 2; ++round) {
      for (Index t = own.first; t < own.end; ++t) noise[t] = V{};
      log_density<false>(d, span, h, mode);
      for (Index t = own.first; t < own.end; ++t) expand(t, mode[t], exp(-mode[t]));
    }
  }
};

}  // namespace fsv
