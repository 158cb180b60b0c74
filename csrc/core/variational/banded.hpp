// The paths of a conditionally structured Gaussian (Tan, Bhaskaran and Nott, 2020), and their
// adjoint. `gap` is the mean of a series' parameters less their draw.
//
//   path = d + C^-T (D gap + noise)
//
// C is lower bidiagonal. The logs of its diagonal, and the entries below, are affine in the gap.
#pragma once

#include "core/base/strips.hpp"

namespace fsv {

// A day's weights. Each kind has a constant, then a slope for each entry of the gap. The constant
// of the first is d.
enum Band { kMiddle, kLogDiagonal, kBelow, kBands };

template <class T>
struct BandedInputs : Strips<T> {
  Index parameters;
  const T* weights;  // (days, kBands, 1 + parameters, series)
  const T* gap;      // (parameters, series)
  const T* noise;    // (days, series)

  FSV_INLINE Index at(Index t, int band, Index term = 0) const {
    return ((t * kBands + band) * (1 + parameters) + term) * this->series;
  }

  template <class V>
  FSV_INLINE V affine(Index t, Band band, const Block<V>& lanes) const {
    V sum = band == kMiddle ? V{} : lanes.load(weights + at(t, band));
    for (Index g = 0; g < parameters; ++g) {
      sum += lanes.load(weights + at(t, band, 1 + g)) * lanes.load(gap + g * this->series);
    }
    return sum;
  }

  // The weights are too many to stay in the cache, and their rows too short for the hardware to
  // see coming.
  template <class V>
  FSV_INLINE void fetch(const T* array, Index t, const Block<V>& lanes) const {
    if (t < 0 || t >= this->days || lanes.first * sizeof(T) % 64) return;
    for (Index row = 0; row < kBands * (1 + parameters); ++row) {
      lanes.prefetch(array + at(t, 0, row));
    }
  }

  // path - d, which is 0 after the last day.
  template <class V>
  FSV_INLINE V deviation(const T* path, Index t, const Block<V>& lanes) const {
    if (t == this->days) return V{};
    return lanes.load(path + t * this->series) - lanes.load(weights + at(t, kMiddle));
  }
};

template <class T>
struct BandedForward : BandedInputs<T> {
  T* path;         // (days, series)
  T* log_density;  // (series)

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const BandedInputs<T> in = *this;
    in.template walk<V>(task, true, [&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      in.fetch(in.weights, t - 2, lanes);
      const V epsilon = lanes.load(in.noise + t * in.series);
      const V log_diagonal = in.affine(t, kLogDiagonal, lanes);
      const V pulled = in.affine(t, kBelow, lanes) * in.deviation(path, t + 1, lanes);
      const V u = (in.affine(t, kMiddle, lanes) + epsilon - pulled) * exp(-log_diagonal);
      lanes.store(path + t * in.series, lanes.load(in.weights + in.at(t, kMiddle)) + u);
      const V term = log_diagonal - T(0.5) * (epsilon * epsilon + T(kLogTwoPi));
      lanes.store(log_density, t + 1 == in.days ? term : term + lanes.load(log_density));
    });
  }
};

// The weights' gradient leaves out the score of the density at the fixed path. That has mean 0, and
// without it the ELBO's gradient has no noise where q is exact (Roeder, Wu and Duvenaud, 2017).
template <class T>
struct BandedBackward : BandedInputs<T> {
  const T *path, *grad_path, *grad_log_density;
  T *grad_weights, *grad_gap;
  // The rows of `carried`: the day before's entry below, times its adjoint and times its noise.
  enum { kTimesAdjoint, kTimesNoise, kCarried };
  T* carried;  // (kCarried, series)

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const BandedInputs<T> in = *this;
    const Index series = in.series;
    in.template walk<V>(task, false, [&](Index t, const Block<V>& lanes) FSV_LAMBDA {
      in.fetch(in.weights, t + 2, lanes);
      in.fetch(grad_weights, t + 2, lanes);
      const auto earlier = [&](const T* row) FSV_LAMBDA { return t ? lanes.load(row) : V{}; };
      const V epsilon = lanes.load(in.noise + t * series), d_log = lanes.load(grad_log_density);
      const V diagonal = exp(in.affine(t, kLogDiagonal, lanes)),
              below = in.affine(t, kBelow, lanes);
      const V d_path = lanes.load(grad_path + t * series);
      const V adjoint = (d_path - earlier(carried + kTimesAdjoint * series)) / diagonal;
      const V quiet = adjoint - d_log * epsilon;
      const V d_centre =
          d_path - d_log * (diagonal * epsilon + earlier(carried + kTimesNoise * series));
      const V by[kBands] = {splat<V>(1), -diagonal * in.deviation(path, t, lanes),
                            -in.deviation(path, t + 1, lanes)};
      for (int band = 0; band < kBands; ++band) {
        lanes.store(grad_weights + in.at(t, band), band == kMiddle ? d_centre : quiet * by[band]);
      }
      for (Index g = 0; g < in.parameters; ++g) {
        const V gap = lanes.load(in.gap + g * series);
        V sum = earlier(grad_gap + g * series);
        for (int band = 0; band < kBands; ++band) {
          const V d_band = adjoint * by[band] + (band == kLogDiagonal ? d_log : V{});
          sum += d_band * lanes.load(in.weights + in.at(t, band, 1 + g));
          lanes.store(grad_weights + in.at(t, band, 1 + g), quiet * by[band] * gap);
        }
        lanes.store(grad_gap + g * series, sum);
      }
      lanes.store(carried + kTimesAdjoint * series, below * adjoint);
      lanes.store(carried + kTimesNoise * series, below * epsilon);
    });
  }
};

}  // namespace fsv
