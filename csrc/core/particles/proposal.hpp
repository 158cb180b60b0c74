// Efficient importance sampling (Richard and Zhang, 2007) for the log-variance x = h - mu.
//
// Day t proposes from its transition times a tilt, whose integral chi_t is a function of the day
// before. The tilt is fitted, backward in time, to the day's log density plus log chi_{t+1}, under
// the proposal's own marginal. Three Gauss-Hermite nodes replace simulated paths (Koopman, Lucas
// and Scharth, 2015). So the fit depends on the returns and the parameters alone, as conditional
// SMC requires.
//
// A GPU's threads split the days. Both passes clamp their results, so they use `relay`.
#pragma once

#include "core/base/scan.hpp"
#include "core/model/skew_t.hpp"

namespace fsv {

// Independent series, each with its own parameters.
template <class T>
struct Series {
  using Scalar = T;
  Index days, count;
  const T* returns;           // (days, count): NaN where missing
  const T* parameters;        // (kParameters, count)
  const T* initial_variance;  // (count): negative for a stationary start

  template <class V>
  FSV_INLINE V parameter(const Block<V>& lanes, int row) const {
    return lanes.load(parameters + row * count);
  }

  template <class V>
  FSV_INLINE Dynamics<V> dynamics(const Block<V>& lanes) const {
    return {parameter(lanes, kMu), parameter(lanes, kPhi), parameter(lanes, kSigma),
            parameter(lanes, kRho), lanes.load(initial_variance)};
  }
};

// exp(slope (x - centre) - curvature (x - centre)^2 / 2) times a normal of some mean and
// `variance`.
template <class V>
struct Tilt {
  using T = ScalarOf<V>;
  V centre, slope, curvature, variance, keep;

  FSV_INLINE Tilt(V m, V b, V c, V v)
      : centre(m), slope(b), curvature(c), variance(v), keep(T(1) / (T(1) + c * v)) {}

  template <class U>
  FSV_INLINE U operator()(U x) const {
    return (x - centre) * (slope - T(0.5) * curvature * (x - centre));
  }

  template <class U>
  FSV_INLINE U mean(U prior_mean) const {
    return prior_mean + variance * keep * (slope - curvature * (prior_mean - centre));
  }

  // log chi is the sum of these two.
  template <class U>
  FSV_INLINE U log_integral(U prior_mean) const {
    return keep * (*this)(prior_mean);
  }
  FSV_INLINE V log_constant() const {
    return T(0.5) * (variance * keep * slope * slope - log1p(curvature * variance));
  }
};

// The rows of `tilts`.
enum TiltTerm { kTiltCentre, kTiltSlope, kTiltCurvature, kTiltTerms };

template <class T>
struct ProposalFit : Series<T> {
  static constexpr Split kSplit = Split::kColumns;
  static constexpr int kMostRounds = 30;
  static constexpr T kTolerance = T(0.2), kLongestStep = 2;
  T* tilts;  // (kTiltTerms, days, count)

  FSV_INLINE Index tasks(Index width) const { return blocks(this->count, width); }
  FSV_INLINE Index cells() const { return 30 * this->days * this->count; }
  FSV_INLINE int members() const { return split_size(this->days); }
  FSV_INLINE Index scratch(int) const { return 7 * this->days; }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Index days = this->days, stride = this->count;
    const Block<V> lanes = lanes_of<V>(team, task, stride);
    const Part own = part_of(team, {0, days});
    Fit<V, Team> fit{team,
                     days,
                     own,
                     this->dynamics(lanes),
                     this->parameter(lanes, kNu),
                     this->parameter(lanes, kSkew),
                     memory.take(days),
                     memory.take(days),
                     memory.take(days),
                     memory.take(days),
                     memory.take(days),
                     memory.take(days),
                     memory.take(days)};
    lanes.read_column(this->returns, stride, own, fit.y);
    const V unit = exp(T(-0.5) * fit.d.mu);
    for (Index t = own.first; t < own.end; ++t) {
      const V y = fit.y[t] *= unit;
      fit.centre[t] = y == y ? log(T(0.5) + T(0.5) * square(bounded(y, T(1e8)))) : V{};
      fit.reach[t] = splat<V>(0.5f);
    }
    // A lane that has settled stays as it is, so its neighbours do not affect it.
    V moving = iota<V>() < T(lanes.count) ? splat<V>(1) : V{};
    for (int round = 0; round < kMostRounds && team.any_lane(moving > T(0)); ++round) {
      fit.backward();
      moving = fit.forward(moving) > kTolerance ? moving : V{};
    }
    fit.backward();
    lanes.write_column(tilts + kTiltCentre * days * stride, stride, own, fit.centre);
    lanes.write_column(tilts + kTiltSlope * days * stride, stride, own, fit.slope);
    lanes.write_column(tilts + kTiltCurvature * days * stride, stride, own, fit.curvature);
  }

 private:
  // What a pass hands from one day to the next.
  template <class V>
  struct Handed {
    V first, second;

    FSV_INLINE bool operator==(const Handed& other) const {
      return first == other.first && second == other.second;
    }
  };

  template <class V, class Team>
  struct Fit {
    const Team& team;
    Index days;
    Part own;
    Dynamics<V> d;
    V nu, skew;
    Scratch<V> y, centre, reach, slope, curvature;
    Scratch<V> push, push_slope;  // sigma rho epsilon, as a line in x - centre

    FSV_INLINE V variance(Index t) const {
      return t == 0                 ? d.first_variance()
             : y[t - 1] == y[t - 1] ? d.variance_after_return()
                                    : d.sigma * d.sigma;
    }
    FSV_INLINE Tilt<V> tilt(Index t) const {
      return {centre[t], slope[t], curvature[t], variance(t)};
    }

    // Fits each day's tilt at its nodes.
    FSV_INLINE void backward() const {
      team.sync();
      fit_tilts(relay(team, Direction::kBackward, own, Handed<V>{}, FSV_METHOD(fit_tilts)));
    }

    // Moves the nodes toward the proposal's marginals, and returns the longest way to go.
    FSV_INLINE V forward(V moving) const {
      V longest{};
      const auto rehearse = [&](Handed<V> start)
                                FSV_LAMBDA { return move_nodes(start, V{}, longest); };
      team.sync();
      move_nodes(relay(team, Direction::kForward, own, Handed<V>{}, rehearse), moving, longest);
      return team.highest(longest);
    }

    // On the member's days. It takes the next day's slope and curvature, and returns its first's.
    FSV_CALLED Handed<V> fit_tilts(Handed<V> later) const {
      const SkewT<V> skew_t(usable_nu(nu), skew);
      const auto heavy_tails = has_heavy_tails(nu);
      Tilt<V> next(V{}, V{}, V{}, V{});
      if (own.end < days) next = {centre[own.end], later.first, later.second, variance(own.end)};
      for (Index t = own.end - 1; t >= own.first; --t) {
        const auto seen = y[t] == y[t];
        V f[3], pushes[3];
        FSV_UNROLL
        for (int j = 0; j < 3; ++j) {
          const V offset = T(j - 1) * reach[t], x = centre[t] + offset, e = y[t] * exp(T(-0.5) * x);
          V epsilon = e, log_density = T(-0.5) * e * e;
          if (any(heavy_tails)) {
            const typename SkewT<V>::template Day<true> day(skew_t, e);
            epsilon = heavy_tails ? day.epsilon(day.omega(V{})) : e;
            log_density =
                heavy_tails ? day.log_density_of_e() + day.log_density_of_x(V{}) : log_density;
          }
          pushes[j] = seen ? bounded(d.sigma * d.rho * epsilon) : V{};
          f[j] = (seen ? log_density - T(0.5) * offset : V{}) +
                 next.log_integral(d.phi * x + pushes[j]);
        }
        const V inverse = T(1) / reach[t];
        slope[t] = bounded(T(0.5) * (f[2] - f[0]) * inverse, T(1e6));
        curvature[t] =
            at_least(bounded((f[1] - f[0] + f[1] - f[2]) * square(inverse), T(1e6)), V{});
        push[t] = (pushes[0] + T(4) * pushes[1] + pushes[2]) * T(1.0 / 6);
        push_slope[t] = T(0.5) * (pushes[2] - pushes[0]) * inverse;
        next = tilt(t);
      }
      return {next.slope, next.curvature};
    }

    // On the member's days. It takes the mean and the variance of the first day's predicted x, and
    // returns the same for the day after its last. Only lanes that are `moving` change.
    FSV_CALLED Handed<V> move_nodes(Handed<V> earlier, V moving, V& longest_gap) const {
      V ahead = earlier.first, spread = earlier.second, longest{};
      for (Index t = own.first; t < own.end; ++t) {
        const Tilt<V> now = tilt(t);
        const V mean = bounded(now.mean(ahead)), gap = mean - now.centre;
        const V variance = at_most(now.keep * (now.keep * spread + now.variance), splat<V>(100));
        ahead = d.phi * mean + push[t] + push_slope[t] * gap;
        spread = square(d.phi + push_slope[t]) * variance;
        longest = at_least(longest, abs(gap));
        centre[t] += moving * bounded(gap, kLongestStep);
        const V wanted = at_most(at_least(sqrt(T(3) * variance), splat<V>(T(0.2))), splat<V>(2));
        reach[t] = moving > T(0) ? wanted : reach[t];
      }
      longest_gap = longest;
      return {ahead, spread};
    }
  };
};

}  // namespace fsv
