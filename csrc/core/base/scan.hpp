// Recurrences along time, when the members of a team each hold a part of the days.
//
// A member cannot start until it knows the state that the earlier parts leave. So it first
// rehearses its part from a state of 0, and records the map from any starting state to the final
// one. It applies the earlier members' maps in turn, and then runs its part for real. That is a
// scan in blocks (Blelloch, 1990), whose longest chain is 2 days / members + members steps.
//
// The recurrence is written once, as pass(state, map). On the CPU it runs once, with `NoMap`.
#pragma once

#include "core/base/team.hpp"

namespace fsv {

enum class Direction { kForward, kBackward };

// What the real pass gets in place of a map.
struct NoMap {
  static constexpr bool kRehearsal = false;

  template <class... Terms>
  FSV_INLINE void step(Terms...) {}
  template <class... Terms>
  FSV_INLINE void blur(Terms...) {}
  template <class... Terms>
  FSV_INLINE void through(Terms...) {}
};

// The base of maps. `finish(state)` takes the rehearsal's result, and `apply(state)` maps a state.
struct Rehearsal {
  static constexpr bool kRehearsal = true;
};

// Of steps x -> slope x + a constant.
template <class V>
struct LinearMap : Rehearsal {
  V from_zero{}, gain = splat<V>(1);

  FSV_INLINE void step(V slope) { gain *= slope; }
  FSV_INLINE void finish(V x) { from_zero = x; }
  FSV_INLINE void apply(V& x) const { x = from_zero + gain * x; }
};

// The Gaussian message exp(b x - c x^2 / 2). A Kalman filter's mean and variance obey the same
// recurrences as b and c, with the roles of its observations and its transitions swapped.
template <class V>
struct Message {
  V b, c;
};

// Of steps that add to a message, blur it, or take it through a line. Given the part's own terms,
// the variable z of the message that enters is N(gain x + offset, variance), where x is that of
// the message that leaves (Särkkä and García-Fernández, 2021). No variance is ever inverted.
template <class V>
struct MessageMap : Rehearsal {
  using T = ScalarOf<V>;
  Message<V> from_zero{};
  V gain = splat<V>(1), offset{}, variance{};

  // The rehearsal's message is about to be divided by 1 + `noise` c.
  FSV_INLINE void blur(V noise, Message<V> own) {
    const V keep = T(1) / (T(1) + noise * own.c);
    offset += gain * noise * keep * own.b;
    variance += gain * gain * noise * keep;
    gain *= keep;
  }

  // b becomes slope (b - c intercept), and c becomes slope^2 c.
  FSV_INLINE void through(V slope, V intercept) {
    offset += gain * intercept;
    gain *= slope;
  }

  FSV_INLINE void finish(Message<V> message) { from_zero = message; }

  FSV_INLINE void apply(Message<V>& message) const {
    const V kept = gain / (T(1) + variance * message.c);
    message = {from_zero.b + kept * (message.b - message.c * offset),
               from_zero.c + kept * gain * message.c};
  }
};

// Moves `state` from the start of all the days to the start of this member's part. `zero` is the
// state that a rehearsal starts from. The caller then runs the real pass.
template <class Map, class Team, class State, class Pass>
FSV_INLINE void skip_to_part([[maybe_unused]] const Team& team,
                             [[maybe_unused]] Direction direction, [[maybe_unused]] const Part& own,
                             [[maybe_unused]] State& state, [[maybe_unused]] State zero,
                             [[maybe_unused]] Pass pass) {
  if constexpr (!Team::kIsSolo) {
    if (own.parts <= 1) return;
    Map map;
    pass(zero, map);
    map.finish(zero);
    team.exchange(map, [&](auto map_of) FSV_LAMBDA {
      if (direction == Direction::kForward) {
        for (int j = 0; j < team.rank && j < own.parts; ++j) map_of(j).apply(state);
      } else {
        for (int j = own.parts - 1; j > team.rank; --j) map_of(j).apply(state);
      }
    });
  }
}

// Runs this member's part of a recurrence that starts, on the first of all the days, from `state`.
template <class Map, class Team, class State, class Pass>
FSV_INLINE void scan(const Team& team, Direction direction, const Part& own, State state,
                     Pass pass) {
  skip_to_part<Map>(team, direction, own, state, State{}, pass);
  NoMap none;
  pass(state, none);
}

// The state at the start of this member's part, for a recurrence whose map has no closed form.
//
// Each member rehearses from its neighbour's last result, until no result changes. That is then
// the serial result exactly. It takes a few repeats if the recurrence forgets its start, and at
// worst one for each part. rehearse(state) returns the state at the end of the part.
template <class Team, class State, class Rehearse>
FSV_INLINE State relay([[maybe_unused]] const Team& team, [[maybe_unused]] Direction direction,
                       [[maybe_unused]] const Part& own, State start,
                       [[maybe_unused]] Rehearse rehearse) {
  if constexpr (!Team::kIsSolo) {
    const int neighbour = team.rank + (direction == Direction::kForward ? -1 : 1);
    const bool follows = team.rank < own.parts && neighbour >= 0 && neighbour < own.parts;
    bool changed = true;
    State end = start;
    for (int repeat = 1; repeat < own.parts; ++repeat) {
      if (changed) end = rehearse(start);
      team.exchange(end, [&](auto end_of) FSV_LAMBDA {
        changed = follows && !(end_of(neighbour) == start);
        if (changed) start = end_of(neighbour);
      });
      if (!team.any_lane(changed)) break;
    }
  }
  return start;
}

}  // namespace fsv
