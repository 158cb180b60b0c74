// What a run of days does to the state of each pass in path.hpp, so that a GPU's threads can split
// the days. See core/base/scan.hpp. A day's `pass` is phi keep_t.
#pragma once

#include "core/base/scan.hpp"

namespace fsv {

template <class V>
struct FilterMap : MessageMap<V> {
  template <class State>
  FSV_INLINE void finish(const State& s) {
    MessageMap<V>::finish({s.B, s.C});
  }

  template <class State>
  FSV_INLINE void apply(State& s) const {
    Message<V> message{s.B, s.C};
    MessageMap<V>::apply(message);
    s.B = message.b;
    s.C = message.c;
  }
};

// A day multiplies the draw and the mean by `pass`, and the variance by its square.
template <class V>
struct DrawMap : Rehearsal {
  V gain = splat<V>(1);
  V x{}, m{}, v{};

  FSV_INLINE void step(V pass) { gain *= pass; }

  template <class State>
  FSV_INLINE void finish(const State& s) {
    x = s.x;
    m = s.m;
    v = s.v;
  }

  template <class State>
  FSV_INLINE void apply(State& s) const {
    s.x = x + gain * s.x;
    s.m = m + gain * s.m;
    s.v = v + gain * gain * s.v;
  }
};

// A day multiplies the derivatives of C by pass^2, and the rest by `pass`. It also adds `coupling`
// times each derivative of C to the same derivative of B.
template <class V>
struct UndoDrawMap : Rehearsal {
  V gain = splat<V>(1), cross{};
  V d_x{}, B_mu{}, B_phi{}, B_sigma{}, C_phi{}, C_sigma{};

  FSV_INLINE void step(V pass, V coupling) {
    cross = pass * cross + coupling * gain * gain;
    gain *= pass;
  }

  template <class State>
  FSV_INLINE void finish(const State& s) {
    d_x = s.d_x;
    B_mu = s.B_mu;
    B_phi = s.B_phi;
    B_sigma = s.B_sigma;
    C_phi = s.C_phi;
    C_sigma = s.C_sigma;
  }

  template <class State>
  FSV_INLINE void apply(State& s) const {
    s.d_x = d_x + gain * s.d_x;
    s.B_mu = B_mu + gain * s.B_mu;
    s.B_phi = B_phi + gain * s.B_phi + cross * s.C_phi;
    s.B_sigma = B_sigma + gain * s.B_sigma + cross * s.C_sigma;
    s.C_phi = C_phi + gain * gain * s.C_phi;
    s.C_sigma = C_sigma + gain * gain * s.C_sigma;
  }
};

// A day multiplies d_B by `pass` and d_C by pass^2, and adds `coupling` times the old d_B to d_C.
template <class V>
struct UndoFilterMap : Rehearsal {
  V gain = splat<V>(1), cross{};
  V d_B{}, d_C{};

  FSV_INLINE void step(V pass, V coupling) {
    cross = pass * pass * cross + coupling * gain;
    gain *= pass;
  }

  template <class State>
  FSV_INLINE void finish(const State& s) {
    d_B = s.d_B;
    d_C = s.d_C;
  }

  template <class State>
  FSV_INLINE void apply(State& s) const {
    s.d_C = d_C + gain * gain * s.d_C + cross * s.d_B;
    s.d_B = d_B + gain * s.d_B;
  }
};

}  // namespace fsv
