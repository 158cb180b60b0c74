// The margins of a Yeo-Johnson copula, with their Jacobian. Lanes hold entries.
//
//   value = T^-1(T(median) + sd T'(median) u)       T has gamma = 1 + skew
#pragma once

#include "core/base/math.hpp"

namespace fsv {

template <class T>
struct YeoJohnson {
  using Scalar = T;
  // The first two axes of `jacobian`.
  enum { kOfValue, kOfLogSlope, kOutputs };
  enum { kInMedian, kInLogSd, kInSkew, kInU, kInputs };

  Index draws, size;
  const T *median, *log_sd, *skew;  // (size)
  const T* u;                       // (draws, size)
  T *value, *log_slope;             // (draws, size); the slope is that of u in the value
  T* jacobian;                      // (kOutputs, kInputs, draws, size)

  FSV_INLINE Index tasks(Index width) const { return draws * blocks(size, width); }
  FSV_INLINE Index cells() const { return draws * size; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE static V sign_of(V x) {
    return x < T(0) ? splat<V>(-1) : splat<V>(1);
  }

  // exp(x) - 1, with a Newton step that restores the digits of a small x.
  template <class V>
  FSV_INLINE static V expm1(V x) {
    const V rough = exp(x) - T(1);
    return rough + (T(1) + rough) * (x - log1p(rough));
  }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Index each = blocks(size, kWidth<V>), row = task / each * size;
    const Block<V> lanes(task % each, size);
    const V m = lanes.load(median), k = lanes.load(skew), noise = lanes.load(u + row);
    const V s0 = sign_of(m), size0 = log1p(abs(m)), power0 = T(1) + s0 * k;
    const V centre = expm1(power0 * size0) / power0, slope0 = exp(s0 * k * size0);
    const V log_scale = lanes.load(log_sd) + s0 * k * size0, scale = exp(log_scale);
    const V step = scale * noise, xi = s0 * centre + step;

    const V s = sign_of(xi), power = T(1) + s * k, size1 = log1p(power * abs(xi)) / power;
    const V magnitude = expm1(size1), inverse_slope = exp(-s * k * size1);
    lanes.store(value + row, s * magnitude);
    lanes.store(log_slope + row, s * k * size1 - log_scale);

    // T's derivatives in the skew, at the median and at the value.
    const V bend0 = (size0 * (T(1) + power0 * centre) - centre) / power0;
    const V bend = (size1 * (T(1) + power * abs(xi)) - abs(xi)) / power;
    const V d_log_scale[kInputs] = {k / (T(1) + abs(m)), splat<V>(1), s0 * size0, V{}};
    const V d_xi[kInputs] = {slope0, V{}, bend0 - bend, scale};
    for (int j = 0; j < kInputs; ++j) {
      const V d_value = (d_xi[j] + step * d_log_scale[j]) * inverse_slope;
      const V direct = (j == kInSkew ? s * size1 : V{}) - d_log_scale[j];
      lanes.store(jacobian + (kOfValue * kInputs + j) * cells() + row, d_value);
      lanes.store(jacobian + (kOfLogSlope * kInputs + j) * cells() + row,
                  direct + k * d_value / (T(1) + magnitude));
    }
  }
};

}  // namespace fsv
