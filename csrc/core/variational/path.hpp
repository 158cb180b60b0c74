// A draw from an AR(1) prior times Gaussian sites, and its adjoint. Lanes hold series.
//
//   q(h) ∝ AR1(h; mu, phi, sigma) prod_t exp(b_t h_t - c_t h_t^2 / 2)
//
// The precision of q is tridiagonal. It is factorised as a backward information filter, which
// never forms 1 / sigma^2, so float32 holds for small sigma and sigma = 0 is allowed. With
// x = h - mu, and w_t the prior sd of x_t given the day before (the stationary sd on day 0):
//
//   keep_t = 1 / (1 + w_t^2 C_t)
//   C_t    = c_t + phi^2 keep_{t+1} C_{t+1}
//   B_t    = b_t - c_t mu + phi keep_{t+1} B_{t+1}
//   eta_t  = w_t keep_t (B_t - phi C_t x_{t-1}) + sqrt(keep_t) noise_t
//   x_t    = phi x_{t-1} + w_t eta_t
//
//   log p(h) - log q(h) = sum_t (log keep_t + noise_t^2 - eta_t^2) / 2
#pragma once

#include "core/base/strips.hpp"
#include "core/variational/path_maps.hpp"

namespace fsv {

template <class T>
struct PathInputs : SplitStrips<T> {
  const T *mu, *phi, *sigma;           // (series)
  const T *shift, *precision, *noise;  // (days, series): b, c and standard normal draws
};

// One vector's parameters.
template <class V>
struct Process {
  V mu, phi, sigma;
  V gain;  // the stationary sd over sigma

  // w_t
  FSV_INLINE V sd(Index t) const { return t ? sigma : sigma * gain; }
};

// The vectors of one task, each with a `State` that extends `Process`, on one member's days.
template <class V, class State, class Team>
struct Strip {
  using T = ScalarOf<V>;
  const Team& team;
  const Part days;
  Index series, first, end;
  State states[kWidth<V> == 1 ? 1 : kVectorsPerStrip];

  FSV_INLINE Strip(const PathInputs<T>& in, Index task, const Team& members)
      : team(members), days(part_of(team, {0, in.days})), series(in.series) {
    first = in.first(task, kWidth<V>);
    end = in.first(task + 1, kWidth<V>);
    for (Index j = 0; j < count(); ++j) {
      State& s = states[j] = State{};
      s.mu = lanes(j).load(in.mu);
      s.phi = lanes(j).load(in.phi);
      s.sigma = lanes(j).load(in.sigma);
      s.gain = T(1) / sqrt((T(1) - s.phi) * (T(1) + s.phi));
    }
  }

  // On a GPU it is a constant, so the state stays in registers.
  FSV_INLINE Index count() const { return kWidth<V> == 1 ? 1 : end - first; }
  FSV_INLINE Block<V> lanes(Index j) const { return lanes_of<V>(team, first + j, series); }

  // Calls step(day, lanes, state, map) on each day in turn. The state that it moves starts at 0.
  template <class Map, Direction kDirection, class Step>
  FSV_INLINE void scan(Step step) {
    const auto pass = [&](State* moved, auto& map) FSV_LAMBDA {
      for (Index done = 0; done < days.count(); ++done) {
        const Index t = kDirection == Direction::kForward ? days.first + done : days.end - 1 - done;
        for (Index j = 0; j < count(); ++j) step(t, lanes(j), moved[j], map);
      }
    };
    skip_to_part<Map>(team, kDirection, days, states[0], states[0],
                      [&](State& state, auto& map) FSV_LAMBDA { pass(&state, map); });
    NoMap none;
    pass(states, none);
  }

  // Stores the sum of x over the members.
  FSV_INLINE void store_total(Index j, T* row, V x) const {
    if_leader(team, lanes(j)).store(row, team.total(x));
  }
};

template <class T>
struct PathForward : PathInputs<T> {
  T* path;                               // (days, series)
  T* log_ratio;                          // (series)
  T *mean, *variance;                    // (days, series): the marginals of q
  T *message_shift, *message_precision;  // (days, series): B and C

  template <class V>
  struct State : Process<V> {
    V B, C, x, m, v;
    Sum<V> ratio;
  };

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V>, const Team& team) const {
    Strip<V, State<V>, Team> strip(*this, task, team);
    strip.template scan<FilterMap<V>, Direction::kBackward>(FSV_METHOD(filter));
    strip.template scan<DrawMap<V>, Direction::kForward>(FSV_METHOD(draw));
    for (Index j = 0; j < strip.count(); ++j) {
      strip.store_total(j, log_ratio, T(0.5) * strip.states[j].ratio.total);
    }
  }

  template <class V, class Map>
  FSV_INLINE void filter(Index t, const Block<V>& lanes, State<V>& s, Map& map) const {
    const Index row = t * this->series;
    const V pass = s.phi / (T(1) + s.sigma * s.sigma * s.C), c = lanes.load(this->precision + row);
    map.blur(s.sigma * s.sigma, Message<V>{s.B, s.C});
    map.through(s.phi, V{});
    s.B = lanes.load(this->shift + row) - c * s.mu + pass * s.B;
    s.C = c + s.phi * s.C * pass;
    if (map.kRehearsal) return;
    lanes.store(message_shift + row, s.B);
    lanes.store(message_precision + row, s.C);
  }

  template <class V, class Map>
  FSV_INLINE void draw(Index t, const Block<V>& lanes, State<V>& s, Map& map) const {
    const Index row = t * this->series;
    const V B = lanes.load(message_shift + row), C = lanes.load(message_precision + row);
    const V epsilon = lanes.load(this->noise + row), w = s.sd(t);
    const V keep = T(1) / (T(1) + w * w * C), pass = s.phi * keep;
    const V eta = w * keep * (B - s.phi * C * s.x) + sqrt(keep) * epsilon;
    s.x = s.phi * s.x + w * eta;
    s.m = pass * s.m + w * w * keep * B;
    s.v = pass * pass * s.v + w * w * keep;
    map.step(pass);
    if (map.kRehearsal) return;
    s.ratio.add((epsilon - eta) * (epsilon + eta) - log1p(w * w * C));
    lanes.store(path + row, s.mu + s.x);
    lanes.store(mean + row, s.mu + s.m);
    lanes.store(variance + row, s.v);
  }
};

// The filter runs in the same direction as the adjoint of the draw. So its derivatives in the three
// parameters are carried along in that pass, and only the sites' gradients need a second.
template <class T>
struct PathBackward : PathInputs<T> {
  bool sites;  // whether to give grad_shift and grad_precision
  const T *path, *message_shift, *message_precision;  // from the forward kernel
  const T *grad_path, *grad_log_ratio;
  T *grad_mu, *grad_phi, *grad_sigma, *grad_shift, *grad_precision;

  template <class V>
  struct State : Process<V> {
    V d_x, d_B, d_C;
    V B_mu, B_phi, B_sigma, C_phi, C_sigma;  // derivatives of the messages
    Sum<V> d_mu, d_phi, d_sigma;
  };

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V>, const Team& team) const {
    Strip<V, State<V>, Team> strip(*this, task, team);
    strip.template scan<UndoDrawMap<V>, Direction::kBackward>(FSV_METHOD(undo_draw));
    if (sites) strip.template scan<UndoFilterMap<V>, Direction::kForward>(FSV_METHOD(undo_filter));
    for (Index j = 0; j < strip.count(); ++j) {
      strip.store_total(j, grad_mu, strip.states[j].d_mu.total);
      strip.store_total(j, grad_phi, strip.states[j].d_phi.total);
      strip.store_total(j, grad_sigma, strip.states[j].d_sigma.total);
    }
  }

  // Leaves the adjoints of B and C where the sites' gradients will go.
  template <class V, class Map>
  FSV_INLINE void undo_draw(Index t, const Block<V>& lanes, State<V>& s, Map& map) const {
    const Index row = t * this->series;
    const V before = t ? lanes.load(path + row - this->series) - s.mu : V{}, w = s.sd(t);
    const V B = lanes.load(message_shift + row), C = lanes.load(message_precision + row);
    const V keep = T(1) / (T(1) + w * w * C);
    const V pull = keep * (B - s.phi * C * before);
    const V spread = sqrt(keep) * lanes.load(this->noise + row), eta = w * pull + spread;

    const V d_h = lanes.load(grad_path + row), d_ratio = lanes.load(grad_log_ratio);
    const V d_x = s.d_x + d_h, d_eta = w * d_x - d_ratio * eta, d_B = d_eta * w * keep;
    const V d_log_keep = d_eta * (w * pull + T(0.5) * spread) + T(0.5) * d_ratio;
    const V d_w = d_x * eta + d_eta * pull - T(2) * d_log_keep * keep * w * C;
    const V d_prediction = d_x - d_B * C;  // of phi x_{t-1}
    const V d_C = -d_B * s.phi * before - d_log_keep * keep * w * w;
    if (sites && !map.kRehearsal) {
      lanes.store(grad_shift + row, d_B);
      lanes.store(grad_precision + row, d_C);
    }
    s.B_mu -= lanes.load(this->precision + row);
    s.d_mu.add(d_h + d_B * s.B_mu);
    s.d_phi.add((t ? d_prediction * before : d_w * w * s.gain * s.gain * s.phi) + d_B * s.B_phi +
                d_C * s.C_phi);
    s.d_sigma.add((t ? d_w : d_w * s.gain) + d_B * s.B_sigma + d_C * s.C_sigma);
    s.d_x = s.phi * d_prediction;

    const V pass = s.phi * keep, kept = keep * B, stiffening = T(2) * w * C;
    map.step(pass, -pass * kept * w * w);
    s.B_mu *= pass;
    s.B_phi = kept + pass * (s.B_phi - kept * w * w * s.C_phi);
    s.B_sigma = pass * (s.B_sigma - kept * (w * w * s.C_sigma + stiffening));
    s.C_phi = pass * (T(2) * C + pass * s.C_phi);
    s.C_sigma = pass * pass * (s.C_sigma - stiffening * C);
  }

  // On entry, d_B and d_C are those of the day before.
  template <class V, class Map>
  FSV_INLINE void undo_filter(Index t, const Block<V>& lanes, State<V>& s, Map& map) const {
    const Index row = t * this->series;
    const V B = lanes.load(message_shift + row), C = lanes.load(message_precision + row);
    const V square = s.sigma * s.sigma, keep = T(1) / (T(1) + square * C), pass = s.phi * keep;
    s.d_C = lanes.load(grad_precision + row) + pass * (pass * s.d_C - s.d_B * B * keep * square);
    s.d_B = lanes.load(grad_shift + row) + pass * s.d_B;
    map.step(pass, -pass * B * keep * square);
    if (map.kRehearsal) return;
    lanes.store(grad_shift + row, s.d_B);
    lanes.store(grad_precision + row, s.d_C - s.d_B * s.mu);
  }
};

}  // namespace fsv
