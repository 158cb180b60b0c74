// Every kernel. A kernel is a struct of sizes and pointers, owned by the caller, with
//
//   tasks(width)         how many independent tasks there are at that number of lanes
//   cells()              a measure of the work, to tell whether threads are worth waking
//   scratch()            how many lane values of working memory a task needs
//   run<V>(task, memory) one task
//
// Tasks write to separate places, so the result does not depend on how they are scheduled.
// core/base/team.hpp describes the team and split kernels, whose tasks several GPU threads share.
//
// Of the folders, base/ knows nothing of the model, and model/ holds its process, errors and
// likelihoods. The engines in variational/, mcmc/, particles/, filtering/ and dynamic/ build on
// those two.
#pragma once

#include "core/base/random.hpp"
#include "core/dynamic/filter.hpp"
#include "core/filtering/joint.hpp"
#include "core/mcmc/coefficients.hpp"
#include "core/mcmc/common_volatility.hpp"
#include "core/mcmc/inclusion.hpp"
#include "core/mcmc/marginal.hpp"
#include "core/mcmc/processes.hpp"
#include "core/model/gaussian_likelihood.hpp"
#include "core/model/skew_leverage_likelihood.hpp"
#include "core/model/student_likelihood.hpp"
#include "core/particles/conditional.hpp"
#include "core/particles/filter.hpp"
#include "core/particles/panic.hpp"
#include "core/variational/ar1.hpp"
#include "core/variational/banded.hpp"
#include "core/variational/parameters.hpp"
#include "core/variational/path.hpp"
#include "core/variational/path_end.hpp"
#include "core/variational/recurrence.hpp"
#include "core/variational/sites.hpp"
#include "core/variational/yeo_johnson.hpp"

#define FSV_BOTH_TYPES(X, Kernel) X(Kernel<float>) X(Kernel<double>)

#define FSV_EACH_LANE_KERNEL(X)          \
  FSV_BOTH_TYPES(X, Elementary)          \
  FSV_BOTH_TYPES(X, Normal)              \
  FSV_BOTH_TYPES(X, ProcessForward)      \
  FSV_BOTH_TYPES(X, ProcessBackward)     \
  FSV_BOTH_TYPES(X, LowRankForward)      \
  FSV_BOTH_TYPES(X, LowRankBackward)     \
  FSV_BOTH_TYPES(X, PathForward)         \
  FSV_BOTH_TYPES(X, PathBackward)        \
  FSV_BOTH_TYPES(X, PathEnd)             \
  FSV_BOTH_TYPES(X, GaussianForward)     \
  FSV_BOTH_TYPES(X, GaussianBackward)    \
  FSV_BOTH_TYPES(X, StudentProposal)     \
  FSV_BOTH_TYPES(X, StudentForward)      \
  FSV_BOTH_TYPES(X, StudentBackward)     \
  FSV_BOTH_TYPES(X, SkewLeverageDensity) \
  FSV_BOTH_TYPES(X, SiteStep)            \
  FSV_BOTH_TYPES(X, Recurrence)          \
  FSV_BOTH_TYPES(X, BandedForward)       \
  FSV_BOTH_TYPES(X, BandedBackward)      \
  FSV_BOTH_TYPES(X, Ar1Forward)          \
  FSV_BOTH_TYPES(X, Ar1Backward)         \
  FSV_BOTH_TYPES(X, YeoJohnson)          \
  FSV_BOTH_TYPES(X, FactorStep)          \
  FSV_BOTH_TYPES(X, GramStep)            \
  FSV_BOTH_TYPES(X, ProcessStep)         \
  FSV_BOTH_TYPES(X, WeightStep)          \
  FSV_BOTH_TYPES(X, MarginalStep)        \
  FSV_BOTH_TYPES(X, ProposalFit)         \
  FSV_BOTH_TYPES(X, ParticleFilter)      \
  FSV_BOTH_TYPES(X, ConditionalSmc)      \
  FSV_BOTH_TYPES(X, PanicFilter)         \
  FSV_BOTH_TYPES(X, FastFilter)          \
  FSV_BOTH_TYPES(X, JointFilter)         \
  FSV_BOTH_TYPES(X, DynamicForward)      \
  FSV_BOTH_TYPES(X, DynamicBackward)     \
  FSV_BOTH_TYPES(X, GapStep)

#define FSV_EACH_SCALAR_KERNEL(X)    \
  FSV_BOTH_TYPES(X, LogGig)          \
  FSV_BOTH_TYPES(X, CoefficientStep) \
  FSV_BOTH_TYPES(X, InclusionStep) FSV_BOTH_TYPES(X, CommonVolatilityStep)

#define FSV_EACH_KERNEL(X) FSV_EACH_LANE_KERNEL(X) FSV_EACH_SCALAR_KERNEL(X)
