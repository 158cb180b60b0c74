// Random walks on a few parameters of each lane, and the jumps of a spike-and-slab prior.
#pragma once

#include "core/base/random.hpp"
#include "core/mcmc/priors.hpp"

namespace fsv {

// The axes of `selection`: the parameter, then these rows.
enum Selected { kSelectedRho, kSelectedSkew, kSelectable };
enum SelectionRow {
  kGroup,           // 0 without a spike. Lanes of a chain with the same group share their odds.
  kIncluded,        // the Beta prior of the inclusion probability; 0 if that is fixed
  kExcluded,        //
  kSlabCentre,      // a Gaussian like the slab
  kSlabSd,          //
  kSlabLogDensity,  // the slab's normalised log density at that centre
  kLogOdds,         // of inclusion: the state
  kSelectionRows
};

// Its last parameter may have a spike at 0. Each step is reversible, and so are repeats of it.
template <class V, int N>
struct Walk {
  using T = ScalarOf<V>;
  const ScalarPrior<V>* prior[N];
  const V* selection;  // (kSelectionRows), or null if no lane has a spike
  V* root;             // (N, N): of the covariance of the steps
  T adaptation;
  LaneStream<V>& random;

  struct Point {
    V value[N];
  };

  struct Step {
    Point to;
    V log_correction, jumps;  // jumps is 1 where the step enters or leaves the spike
    V direction[N], move[N];
  };

  // With respect to x, or to the spike's unit mass.
  FSV_CALLED V log_prior(const Point& at) const {
    V sum{};
    for (int j = 0; j < N; ++j) {
      if (!any(prior[j]->free() > T(0))) continue;
      sum += active(at, j) > T(0) ? prior[j]->log_density_of_x(at.value[j]) : V{};
    }
    return sum;
  }

  // A step of nearly fixed length in a random direction. In so few dimensions that mixes faster
  // than a Gaussian step, which is often too short to matter. `reach` is about how far from 0 the
  // last parameter can lie before the data rule the spike out.
  FSV_CALLED Step propose(const Point& from, V reach) {
    Step step{from, {}, {}, {}, {}};
    V length = splat<V>(1e-20f);
    for (int j = 0; j < N; ++j) {
      step.direction[j] = random.normal() * active(from, j);
      length += square(step.direction[j]);
    }
    const V size = T(0.6) + T(0.8) * random.uniform();
    for (int j = 0; j < N; ++j) step.direction[j] /= sqrt(length);
    for (int j = 0; j < N * N; ++j) step.move[j / N] += root[j] * step.direction[j % N];
    for (int j = 0; j < N; ++j) {
      step.move[j] *= active(from, j);
      const V moved = prior[j]->step(from.value[j], size * step.move[j]);
      step.to.value[j] = active(from, j) > T(0) ? moved : from.value[j];
    }
    if (selection) maybe_jump(from, reach, step);
    return step;
  }

  // 1 where the step is accepted. During warm-up, the walk stretches along a step that was too
  // easy, and shrinks along one that was too hard (Vihola, 2012).
  FSV_CALLED V decide(const Step& step, V log_ratio) {
    const V chance = acceptance(log_ratio + step.log_correction);
    const V change = sqrt(T(1) + adaptation * (T(1) - step.jumps) * (chance - T(0.3))) - T(1);
    for (int j = 0; j < N * N; ++j) root[j] += change * step.move[j / N] * step.direction[j % N];
    return random.uniform() < chance ? splat<V>(1) : V{};
  }

 private:
  // 1 unless the parameter is fixed or in the spike.
  FSV_INLINE V active(const Point& at, int j) const {
    if (j < N - 1 || !selection) return prior[j]->free();
    return selection[kGroup] > T(0) && at.value[j] == T(0) ? V{} : prior[j]->free();
  }

  // A reversible jump (Green, 1995). A value is born from one of two Gaussians: near 0, where the
  // data leave the choice open, or like the slab, in case that lies elsewhere.
  FSV_INLINE void maybe_jump(const Point& from, V reach, Step& step) {
    const ScalarPrior<V>& slab = *prior[N - 1];
    const V coin = random.uniform(), old = from.value[N - 1];
    const auto jumps = selection[kGroup] > T(0) && coin < T(0.4), near = coin < T(0.3);
    const V centre = near ? V{} : selection[kSlabCentre];
    const V sd = near ? at_most(reach, selection[kSlabSd]) : selection[kSlabSd];
    const auto born = old == T(0);
    const V noise = random.normal(), value = born ? centre + sd * noise : old;
    const V log_proposal = T(-0.5) * (square((value - centre) / sd) + T(kLogTwoPi)) - log(sd);
    const V gain = selection[kLogOdds] + selection[kSlabLogDensity] -
                   slab.log_density(selection[kSlabCentre]) - slab.log_jacobian(value) -
                   log_proposal;
    // A value that the slab rules out may not even be a valid parameter, so it is never tried.
    const auto valid = slab.log_density(value) > T(-1e29f);
    for (int j = 0; j < N - 1; ++j) step.to.value[j] = jumps ? from.value[j] : step.to.value[j];
    step.to.value[N - 1] = jumps ? (born && valid ? value : V{}) : step.to.value[N - 1];
    step.log_correction = jumps ? (valid ? (born ? gain : -gain) : impossible<V>()) : V{};
    step.jumps = jumps ? splat<V>(1) : V{};
  }
};

}  // namespace fsv
