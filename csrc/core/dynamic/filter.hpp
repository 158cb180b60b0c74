// The assumed-density filter of the dynamic factor model, over many days, and its adjoint.
//
// A task is one window of days, with the columns in lanes. A day costs about 3 n K^2 products. The
// backward pass needs only the belief before each day, from which it works the day out again.
#pragma once

#include "core/dynamic/report.hpp"
#include "core/dynamic/score.hpp"

namespace fsv {
namespace dynamic {

// All the memory of one day. The parts refer to each other, so it cannot be copied.
template <class T>
struct Day {
  Arena<T> arena;
  Inputs<T> in;
  Belief<T> after;
  Index lasting;  // the adjoints up to here pass from day to day
  Belief<T> before;
  Prediction<T> prediction;
  FirstSites<T> start;
  Round<T> first, second, third;
  Correction<T> correction;
  Score<T> score;
  Report<T> report;

  FSV_INLINE Day(T* memory, Index assets, Index factors, Index draws)
      : arena{memory},
        in(arena, assets, factors),
        after(arena, in),
        lasting(arena.used),
        before(arena, in),
        prediction(arena, in, before),
        start(arena, in, prediction),
        first(arena, in, prediction, start.sites),
        second(arena, in, prediction, first.next),
        third(arena, in, prediction, second.next),
        correction(arena, third, after),
        score(arena, third, draws),
        report(arena, correction) {}
  Day(const Day&) = delete;

  template <class Pass>
  FSV_CALLED void run(const Pass& pass) const {
    pass.in_order(prediction, start, first, second, third, correction, score);
  }

  // The padding gets columns that have no return and no loadings, and whose figures stay finite.
  template <class V, class Team>
  FSV_INLINE void set_up(const Team& team, const T* parameters) const {
    set_to_zero<V>(team, arena.memory, arena.used);
    for (Index i = team.rank; i < in.seen.width; i += team.size) {
      const Index factor = i - in.assets;
      in.is_asset[0][i] = T(factor < 0);
      in.is_common[0][i] = T(factor == in.factors);
      in.seen[0][i] = T(factor < in.factors);
      in.regressors[0][i] = T(factor < 0 ? in.factors : factor < in.factors ? factor : -1);
      in.parameters[kTail][i] = 1;
    }
    team.sync();
    read_matrix<V>(team, in.parameters, parameters, in.columns);
  }

  template <class V, class Team>
  FSV_INLINE void read_day(const Team& team, const T* returns, const T* noise) const {
    for (Index i = team.rank; i < in.assets; i += team.size) {
      const bool seen = returns[i] == returns[i];
      in.returns[0][i] = seen ? returns[i] : T(0);
      in.seen[0][i] = T(seen);
    }
    read_matrix<V>(team, score.noise, noise, in.factors + 1);
  }
};

// What both kernels are given.
template <class T>
struct Windows : TeamKernel {
  using Scalar = T;
  static constexpr Index kCommonBytes = sizeof(Day<T>);
  Index windows, days, assets, factors, draws;
  const T* returns;     // (windows, days, assets), NaN where missing
  const T* parameters;  // (windows, kParameterRows, columns)
  const T* noise;       // (days, draws, factors + 1), standard normal

  FSV_INLINE Index columns() const { return assets + factors + 1; }
  FSV_INLINE Index belief_size() const { return Belief<T>::rows(factors) * columns(); }
  FSV_INLINE Index day_size() const { return Day<T>(nullptr, assets, factors, draws).arena.used; }
  FSV_INLINE Index tasks(Index) const { return windows; }
  FSV_INLINE int members() const { return team_size(columns()); }
  FSV_INLINE Index cells() const { return windows * days * columns() * factors; }

  FSV_INLINE const T* parameters_of(Index window) const {
    return parameters + window * kParameterRows * columns();
  }

  // Calls use(day), with a day laid out in `memory`.
  template <class Team, class Use>
  FSV_INLINE void with_day(const Team& team, T* memory, Use use) const {
    team.template with_common<Day<T>>(use, memory, assets, factors, draws);
  }

  template <class V, class Team>
  FSV_INLINE void read_day(const Team& team, const Day<T>& day, Index window, Index t) const {
    day.template read_day<V>(team, returns + (window * days + t) * assets,
                             noise + t * draws * (factors + 1));
  }
};

}  // namespace dynamic

template <class T>
struct DynamicForward : dynamic::Windows<T> {
  Index kept_days, reported_days;    // each is `days` or 0
  const T* first;                    // (windows, belief rows, columns): before the first day
  T *log_density, *effective_draws;  // (windows, days)
  T* last;                           // like `first`: after the last day
  T* beliefs;                        // (windows, kept days, belief rows, columns): before each day
  T* figures;                        // (windows, reported days, kFigureRows, columns)

  FSV_INLINE Index scratch() const { return this->day_size(); }

  template <class V, class Team>
  FSV_INLINE void run(Index window, T* memory, const Team& team) const {
    this->with_day(team, memory, [&](const auto& day) FSV_LAMBDA { filter<V>(window, day, team); });
  }

  template <class V, class Team>
  FSV_INLINE void filter(Index window, const dynamic::Day<T>& day, const Team& team) const {
    using Mean = dynamic::MeanWeight<T>;
    const Forward<V, Team> pass{team};
    const Index columns = this->columns();
    const Index size = this->belief_size();
    day.template set_up<V>(team, this->parameters_of(window));
    read_matrix<V>(team, day.after.all, first + window * size, columns);

    for (Index t = 0; t < this->days; ++t) {
      const Index place = window * this->days + t;
      if (kept_days) write_matrix<V>(team, beliefs + place * size, columns, day.after.all);
      copy_matrix<V>(team, day.before.all, day.after.all);
      this->template read_day<V>(team, day, window, t);
      day.run(pass);
      if (team.rank == 0) {
        log_density[place] = day.score.result[0][Mean::kLogDensity];
        effective_draws[place] = day.score.result[0][Mean::kEffectiveDraws];
      }
      if (!reported_days) continue;
      day.report.run(pass);
      const Matrix<T> found = day.report.figures;
      write_matrix<V>(team, figures + place * found.rows * columns, columns, found);
    }
    write_matrix<V>(team, last + window * size, columns, day.after.all);
  }
};

template <class T>
struct DynamicBackward : dynamic::Windows<T> {
  const T *beliefs, *log_density_gradient, *last_gradient;
  T *returns_gradient, *parameters_gradient, *first_gradient;

  FSV_INLINE Index scratch() const { return 2 * this->day_size(); }

  template <class V, class Team>
  FSV_INLINE void run(Index window, T* memory, const Team& team) const {
    this->with_day(team, memory, [&](const auto& day) FSV_LAMBDA { undo<V>(window, day, team); });
  }

  template <class V, class Team>
  FSV_INLINE void undo(Index window, const dynamic::Day<T>& day, const Team& team) const {
    T* const memory = day.arena.memory;
    const Index used = day.arena.used;
    const Forward<V, Team> forward{team};
    const Backward<V, Team> backward{team, used};
    const Index columns = this->columns();
    const Index size = this->belief_size();
    const Matrix<T> carried = backward.adjoint(day.after.all);
    const Matrix<T> of_returns = backward.adjoint(day.in.returns);
    day.template set_up<V>(team, this->parameters_of(window));
    set_to_zero<V>(team, memory + used, day.lasting);
    read_matrix<V>(team, carried, last_gradient + window * size, columns);

    for (Index t = this->days - 1; t >= 0; --t) {
      const Index place = window * this->days + t;
      read_matrix<V>(team, day.before.all, beliefs + place * size, columns);
      this->template read_day<V>(team, day, window, t);
      day.run(forward);

      set_to_zero<V>(team, memory + used + day.lasting, used - day.lasting);
      set_to_zero<V>(team, of_returns.data, of_returns.size());
      if (team.rank == 0) {
        const Index entry = dynamic::MeanWeight<T>::kLogDensity;
        backward.adjoint(day.score.result)[0][entry] = log_density_gradient[place];
      }
      day.run(backward);
      write_matrix<V>(team, returns_gradient + place * this->assets, this->assets, of_returns);
      copy_matrix<V>(team, carried, backward.adjoint(day.before.all));
    }
    const Matrix<T> of_parameters = backward.adjoint(day.in.parameters);
    write_matrix<V>(team, parameters_gradient + window * of_parameters.rows * columns, columns,
                    of_parameters);
    write_matrix<V>(team, first_gradient + window * size, columns, carried);
  }
};

}  // namespace fsv
