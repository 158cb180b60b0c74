// The log density of draws of each day's factors, under skew and leverage. Lanes hold days.
//
// A component's mixing variable is integrated out. That gives p(z | h) p(eta | z, h) / p(eta),
// where eta is the day's shock to the next log-variance. The first is Debye's expansion, as in
// filtering/component.hpp. For the second, epsilon given z is taken to be Gaussian, with its own
// mean and variance. The terms in nu and skew alone are left to the caller.
#pragma once

#include "core/model/factors.hpp"

namespace fsv {

// The rows of `error_parameters`. The last is b of skew_t.hpp.
enum ErrorParameter { kErrorNu, kErrorRho, kErrorB, kErrorParameters };

template <class T>
struct SkewLeverageDensity : PanelByDay<T> {
  Index draws;
  const T* error_parameters;  // (kErrorParameters, components)
  const T* shock;             // (days, components): eta
  const T* factor_draws;      // (days, draws, factors)
  T* log_density;             // (days, draws)

  FSV_INLINE Index cells() const { return Panel<T>::cells() * draws; }
  FSV_INLINE Index scratch(int members) const {
    return 2 * this->most_own(members) + (this->factors + 1) * draws;
  }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const Panel<T> panel = *this;
    const Index count = panel.components(), rank = panel.factors;
    const OwnComponents<T, Team> own{panel, team};
    const Block<V> lanes = lanes_of<V>(team, task, panel.days);
    const Scratch<V> y = memory.take(own.count), weight = memory.take(own.count);
    const Scratch<V> f = memory.take(rank * draws), sum = memory.take(draws);
    const V sum_h = own.read_days(lanes, y, weight, T(0));
    lanes.read_rows(factor_draws, rank * draws, rank * draws, f);
    for (Index m = 0; m < draws; ++m) sum[m] = T(-0.5) * sum_h;

    for (Index i = 0; i < own.count; ++i) {
      const T nu = own.of(error_parameters + kErrorNu * count, i);
      const T rho = own.of(error_parameters + kErrorRho * count, i);
      const T b = own.of(error_parameters + kErrorB * count, i);
      const T a = (nu + 1) / 2, over_a = 1 / a, over_rest = 1 / (nu - 2), bend = 2 * square(b / a);
      const V unit = sqrt(weight[i] * (1 + (b != 0 ? 2 * b * b / (nu - 4) : 0)));
      const V eta = lanes.gather(shock + own_column(team, i), count);
      for (Index m = 0; m < draws; ++m) {
        const V q = own.residual(i, y[i], f.from(m * rank)) * unit + b;
        const V r = T(0.5) * (nu - 2 + q * q);
        V term = -a * log1p(q * q * over_rest), stretch{}, p = splat<V>(1);
        if (b != 0) {
          const V root = sqrt(T(1) + r * bend);
          stretch = T(0.5) * r * bend / (T(1) + root);
          p = T(1) / root;
          term += a * (log1p(stretch) - T(2) * stretch) + T(0.5) * log(p) + q * b +
                  (p * (T(5) * p * p - T(3)) - T(2)) * (over_a / 24);
        }
        if (rho != 0) {
          const V v = p * over_a, root = sqrt(a * (T(1) + stretch) / r), shift = b / root;
          const V mean = q * root * (T(1) - v / T(8)) - shift * (T(1) + v * T(0.375));
          const V variance = 1 - rho * rho + rho * rho / 4 * v * square(q * root + shift);
          term += T(0.5) * (eta * eta - square(eta - rho * mean) / variance - log(variance));
        }
        sum[m] += weight[i] > T(0) ? term : V{};
      }
    }
    for (Index m = 0; m < draws; ++m) sum[m] = team.total(sum[m]);
    write_together(team, lanes, log_density, draws, draws, sum);
  }
};

}  // namespace fsv
