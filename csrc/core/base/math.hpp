// Elementary functions over lanes. The tests hold each to a bound in units in the last place.
#pragma once

#include <cmath>

#include "core/base/lanes.hpp"

namespace fsv {

constexpr double kLogTwoPi = 1.8378770664093454836;

template <class T>
struct Format;

// log 2 = kLn2High + kLn2Low, where the high part times any exponent is exact.
template <>
struct Format<float> {
  static constexpr int kMantissa = 23, kBias = 127, kExpDegree = 7, kLogTerms = 4, kSinDegree = 9;
  static constexpr float kEpsilon = 0x1p-23f, kExpLimit = 87.0f;
  static constexpr float kLn2High = 0x1.62ep-1f, kLn2Low = 0x1.0bfbe8p-15f;
};

template <>
struct Format<double> {
  static constexpr int kMantissa = 52, kBias = 1023, kExpDegree = 13, kLogTerms = 10,
                       kSinDegree = 17;
  static constexpr double kEpsilon = 0x1p-52, kExpLimit = 708.0;
  static constexpr double kLn2High = 0x1.62e42fep-1, kLn2Low = 0x1.f473de6af278fp-30;
};

// A NaN in `x` passes through both.
template <class V>
FSV_INLINE V at_least(V x, V floor) {
  return x < floor ? floor : x;
}

template <class V>
FSV_INLINE V at_most(V x, V ceiling) {
  return x > ceiling ? ceiling : x;
}

template <class V>
FSV_INLINE V abs(V x) {
  return at_least(x, -x);
}

template <class V>
FSV_INLINE V square(V x) {
  return x * x;
}

template <class V>
FSV_INLINE V sqrt(V x) {
  if constexpr (kWidth<V> == 1) {
    return std::sqrt(x);
  } else {
    V root;
    for (Index j = 0; j < kWidth<V>; ++j) {
      if constexpr (sizeof(ScalarOf<V>) == 4) {
        root[j] = __builtin_sqrtf(x[j]);
      } else {
        root[j] = __builtin_sqrt(x[j]);
      }
    }
    return root;
  }
}

namespace detail {

template <int N>
constexpr double kInverseFactorial = kInverseFactorial<N - 1> / N;
template <>
inline constexpr double kInverseFactorial<0> = 1.0;

// sum over n = N, N + Step, ..., Last of r^((n - N) / Step) / n!
template <int N, int Last, int Step = 1, class V>
FSV_INLINE V exp_series(V r) {
  constexpr auto coefficient = ScalarOf<V>(kInverseFactorial<N>);
  if constexpr (N == Last) {
    return splat<V>(coefficient);
  } else {
    return coefficient + r * exp_series<N + Step, Last, Step>(r);
  }
}

// sum over n = N..Last of 2 z^(n - N) / (2 n + 1)
template <int N, int Last, class V>
FSV_INLINE V atanh_series(V z) {
  constexpr auto coefficient = ScalarOf<V>(2.0 / (2 * N + 1));
  if constexpr (N == Last) {
    return splat<V>(coefficient);
  } else {
    return coefficient + z * atanh_series<N + 1, Last>(z);
  }
}

// Adding this to a small number rounds it, and leaves the integer in the low bits.
template <class T>
constexpr T kRounder = T(1.5) * T(1ull << Format<T>::kMantissa);

// log(x), where `less_one` is x - 1 to full precision.
template <class V>
FSV_INLINE V log(V x, V less_one) {
  using T = ScalarOf<V>;
  using F = Format<T>;
  using Bits = typename LaneTraits<V>::Bits;
  using Word = typename LaneTraits<T>::Bits;
  constexpr T rounder = kRounder<T>;
  // x = 2^e m with m in [sqrt(1/2), sqrt(2))
  const Word one = reinterpret<Word>(T(1)), low = reinterpret<Word>(T(0.70710678118654752));
  const Bits biased = (reinterpret<Bits>(x) + (one - low)) >> F::kMantissa;
  const V m = reinterpret<V>(Bits(reinterpret<Bits>(x) - (biased << F::kMantissa) + one));
  const V e = reinterpret<V>(Bits(biased + reinterpret<Word>(rounder))) - (rounder + T(F::kBias));
  // log(1 + f) = 2 atanh(s) with s = f / (2 + f), and 2 s = f - f s. The term x - x carries a
  // NaN or an infinity into the result.
  const V f = (e == T(0) ? less_one : e == T(1) ? T(0.5) * (less_one - T(1)) : m - T(1)) + (x - x);
  const V s = f / (T(2) + f), z = s * s;
  const V tail = s * (z * atanh_series<1, F::kLogTerms>(z) - f);
  return e * F::kLn2High + (f + (tail + e * F::kLn2Low));
}

}  // namespace detail

// Saturates at the ends of the normal range, so it is never 0 or infinite.
template <class V>
FSV_INLINE V exp(V x) {
  using T = ScalarOf<V>;
  using F = Format<T>;
  using Bits = typename LaneTraits<V>::Bits;
  constexpr T rounder = detail::kRounder<T>;
  x = at_most(at_least(x, splat<V>(-F::kExpLimit)), splat<V>(F::kExpLimit));
  const V shifted = x * T(1.4426950408889634074) + rounder;
  const V n = shifted - rounder;
  const V r = (x - n * F::kLn2High) - n * F::kLn2Low;
  const Bits power = (reinterpret<Bits>(shifted) + F::kBias) << F::kMantissa;
  return detail::exp_series<0, F::kExpDegree>(r) * reinterpret<V>(power);
}

// In float, within 1e-5 of exp(x), at about half its cost. The polynomial is the minimax quartic
// for 2^r. It saturates near 1e-36 and 1e36, so that sums of it stay finite.
template <class V>
FSV_INLINE V rough_exp(V x) {
  if constexpr (sizeof(ScalarOf<V>) == 8) {
    return exp(at_most(x, splat<V>(700)));
  } else {
    using Bits = typename LaneTraits<V>::Bits;
    const V power = at_most(at_least(x * 1.44269504f, splat<V>(-120)), splat<V>(120));
    const V shifted = power + detail::kRounder<float>,
            r = power - (shifted - detail::kRounder<float>);
    const V fraction =
        0.999999261f +
        r * (0.693121815f + r * (0.240247448f + r * (0.0559178603f + r * 0.0095701017f)));
    return reinterpret<V>(Bits(reinterpret<Bits>(fraction) + (reinterpret<Bits>(shifted) << 23)));
  }
}

// For positive normal numbers.
template <class V>
FSV_INLINE V log(V x) {
  return detail::log(x, x - ScalarOf<V>(1));
}

// For x >= 0.
template <class V>
FSV_INLINE V log1p(V x) {
  return detail::log(x + ScalarOf<V>(1), x);
}

// log(1 + exp(x))
template <class V>
FSV_INLINE V softplus(V x) {
  return at_least(x, V{}) + log1p(exp(-abs(x)));
}

// For x > 0, to 1e-13, by Stirling's series. The library's lgamma writes to a global.
FSV_INLINE double log_gamma(double x) {
  double product = 1;
  for (; x < 12; ++x) product *= x;
  const double r = 1 / (x * x);
  const double series =
      (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r * (1.0 / 1680 - r / 1188)))) / x;
  return (x - 0.5) * std::log(x) - x + kLogTwoPi / 2 + series - std::log(product);
}

// For |x| <= pi / 4.
template <class V>
FSV_INLINE V small_sin(V x) {
  return x * detail::exp_series<1, Format<ScalarOf<V>>::kSinDegree, 2>(-x * x);
}

template <class V>
FSV_INLINE V small_cos(V x) {
  return detail::exp_series<0, Format<ScalarOf<V>>::kSinDegree + 1, 2>(-x * x);
}

// Exposes the functions above to the tests.
template <class T>
struct Elementary {
  using Scalar = T;
  Index size;
  const T* x;
  T *exp_x, *log_x, *log1p_x, *rough_exp_x;

  FSV_INLINE Index tasks(Index width) const { return blocks(size, width); }
  FSV_INLINE Index cells() const { return size; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    const Block<V> lanes(task, size);
    const V value = lanes.load(x);
    lanes.store(exp_x, exp(value));
    lanes.store(rough_exp_x, rough_exp(value));
    lanes.store(log_x, log(value));
    lanes.store(log1p_x, log1p(value));
  }
};

}  // namespace fsv
