// The generalised inverse Gaussian, with density ∝ x^(p - 1) exp(-(chi / x + psi x) / 2).
//
// Arguments and result are logs, so that neither underflows. With y = log x less its mode, the log
// density is the concave -A (e^y - 1 - y) - B (e^-y - 1 + y). The envelope is flat between two
// tangents (as in Devroye, 2014), and takes under two tries on average at any arguments.
#pragma once

#include "core/base/random.hpp"

namespace fsv {

namespace detail {

// The term size (e^y - 1 - y), where the size may be too small for a double.
struct GigTerm {
  double log_size, size;

  FSV_INLINE explicit GigTerm(double log_value) : log_size(log_value), size(std::exp(log_value)) {}
  FSV_INLINE double slope(double y) const {
    return y > 30 ? std::exp(log_size + y) - size : size * std::expm1(y);
  }
  FSV_INLINE double value(double y) const {
    return std::fabs(y) < 1e-4 ? size * y * y * (0.5 + y * (1.0 / 6 + y / 24))
                               : slope(y) - size * y;
  }
  // Roughly how far y can rise, and fall, before the term reaches 1.
  FSV_INLINE double rise() const {
    return log_size < -60 ? -log_size : std::log1p(1 / size + std::sqrt(2 / size));
  }
  FSV_INLINE double fall() const { return 1 / size + std::sqrt(2 / size); }
};

// One side of the envelope: flat out to `edge`, then falling at `rate`.
struct GigSide {
  double edge, rate;

  FSV_INLINE GigSide(const GigTerm& steep, const GigTerm& shallow) {
    const double y = std::fmin(steep.rise(), shallow.fall());
    rate = steep.slope(y) - shallow.slope(-y);
    edge = y - (steep.value(y) + shallow.value(-y)) / rate;
  }
};

}  // namespace detail

// With p > 0, log_chi may be minus infinity, which gives a gamma. NaN if the law is improper.
FSV_CALLED double log_gig(double p, double log_chi, double log_psi, ScalarStream& random) {
  // A - B = p and 4 A B = chi psi. Find the larger first, so that nothing cancels.
  const double log_omega = (log_chi + log_psi) / 2, log_p = std::log(std::fabs(p));
  const double top = std::fmax(log_omega, log_p), ratio = std::exp(log_p - top);
  const double large = top + std::log((std::hypot(ratio, std::exp(log_omega - top)) + ratio) / 2);
  const double log_two = 0.69314718055994531, small = 2 * (log_omega - log_two) - large;
  const detail::GigTerm A(p >= 0 ? large : small), B(p >= 0 ? small : large);
  const double mode = p >= 0 ? large + log_two - log_psi : log_chi - log_two - large;
  const detail::GigSide right(A, B), left(B, A);
  const double flat = left.edge + right.edge, total = flat + 1 / right.rate + 1 / left.rate;

  for (int attempt = 0; attempt < 1000; ++attempt) {
    const double place = total * random.uniform();
    double y = place - left.edge, drop = 0;
    if (place > flat) {
      drop = -std::log(random.uniform());
      y = place < flat + 1 / right.rate ? right.edge + drop / right.rate
                                        : -left.edge - drop / left.rate;
    }
    if (std::log(random.uniform()) < drop - A.value(y) - B.value(-y)) return mode + y;
  }
  return NAN;
}

template <class T>
struct LogGig : ScalarKernel {
  using Scalar = T;
  Index size;
  Key key;
  const T *p, *log_chi, *log_psi;
  T* log_x;

  FSV_INLINE Index tasks(Index) const { return size; }
  FSV_INLINE Index cells() const { return 100 * size; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index i, Scratch<V>) const {
    ScalarStream random(key, i);
    log_x[i] = T(log_gig(p[i], log_chi[i], log_psi[i], random));
  }
};

}  // namespace fsv
