// A standardised path x becomes h = mu + sigma x. Also the density of x, as a stationary AR(1) with
// mean 0 and standard normal shocks, and the adjoint of both. Lanes hold series.
#pragma once

#include "core/base/strips.hpp"
#include "core/model/process.hpp"

namespace fsv {

template <class T>
struct Ar1Inputs : Strips<T> {
  const T* process;  // (kAr1Parameters, series)
  const T* x;        // (days, series)

  // What the day before does not explain. It is 0 after the last day.
  template <class V>
  FSV_INLINE V shock(Index t, V phi, const Block<V>& lanes) const {
    if (t == this->days) return V{};
    return lanes.load(x + t * this->series) - phi * lanes.load(x + (t - 1) * this->series);
  }
};

template <class T>
struct Ar1Forward : Ar1Inputs<T> {
  T *path, *log_density;

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Ar1Inputs<T> in = *this;
    const Index series = in.series;
    in.template walk<V>(task, false, [&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      const V phi = lanes.load(in.process + kPhi * series), x = lanes.load(in.x + t * series);
      const V sigma = lanes.load(in.process + kSigma * series);
      lanes.store(path + t * series, lanes.load(in.process + kMu * series) + sigma * x);
      V sum;
      if (t) {
        sum = lanes.load(log_density) - T(0.5) * square(in.shock(t, phi, lanes));
      } else {
        const V precision = T(1) - phi * phi;
        sum = T(0.5) * (log(precision) - precision * x * x - T(kLogTwoPi) * T(in.days));
      }
      lanes.store(log_density, sum);
    });
  }
};

template <class T>
struct Ar1Backward : Ar1Inputs<T> {
  const T *grad_path, *grad_log_density;
  T *grad_process, *grad_x;

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Ar1Inputs<T> in = *this;
    const Index series = in.series;
    in.template walk<V>(task, false, [&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      const V phi = lanes.load(in.process + kPhi * series), x = lanes.load(in.x + t * series);
      const V d_path = lanes.load(grad_path + t * series), d_log = lanes.load(grad_log_density);
      const V precision = T(1) - phi * phi, next = in.shock(t + 1, phi, lanes);
      const V own = t ? in.shock(t, phi, lanes) : precision * x;
      lanes.store(grad_x + t * series,
                  d_path * lanes.load(in.process + kSigma * series) + d_log * (phi * next - own));
      const V first = t ? V{} : phi * (x * x - T(1) / precision);
      const V terms[kAr1Parameters] = {d_path, d_log * (next * x + first), d_path * x};
      for (int row = 0; row < kAr1Parameters; ++row) {
        T* sum = grad_process + row * series;
        lanes.store(sum, t ? lanes.load(sum) + terms[row] : terms[row]);
      }
    });
  }
};

}  // namespace fsv
