// The figures that a posterior keeps of each day, given the days up to it. They have no adjoints.
#pragma once

#include "core/dynamic/correct.hpp"

namespace fsv::dynamic {

enum Figure : Index {
  kLogVarianceMean,
  kLogVarianceVariance,
  kValue,               // an asset's residual over its sd, or a factor's innovation
  kSpecificVariance,    // of u, with what the loadings' uncertainty adds
  kSystematicVariance,  // of b'f
  kFigureRows
};

// The factors' columns alone give their covariance R'R before any return is seen, as in a `Round`.
template <class T>
struct Report {
  const Inputs<T>& in;
  const Correction<T>& correction;
  const Belief<T>& belief;
  Variances<T> variances;
  Matrix<T> first_noise, weighted, root, factor_variance, loading_noise, whitened, figures;

  FSV_INLINE Report(Arena<T>& arena, const Correction<T>& source)
      : in(source.in),
        correction(source),
        belief(source.after),
        variances(arena, in, belief),
        first_noise(arena.take(1, in.columns)),
        weighted(arena.take(in.factors, in.factors)),
        root(arena.take(in.factors, in.factors)),
        factor_variance(arena.take(1, in.factors)),
        loading_noise(arena.take(1, in.columns)),
        whitened(arena.take(in.factors, in.columns)),
        figures(arena.take(kFigureRows, in.columns)) {}

  template <class V, class Team>
  FSV_CALLED void run(const Forward<V, Team>& pass) const {
    const Matrix<T> uncertainty = belief.loading_variance;
    pass.in_order(variances,
                  Combine<T>{first_noise, in.factor_columns(variances.expected), uncertainty});
    weigh_factors(pass.team);
    pass.in_order(InverseRoot<T>{root, weighted, in.work},  //
                  SumSquares<T>{factor_variance, root},
                  Combine<T>{loading_noise, table_of(factor_variance), uncertainty},
                  Combine<T>{whitened, table_of(root, Triangle::kLower), belief.loadings},
                  SumSquares<T>{figures.row(kSystematicVariance), whitened},
                  FSV_EACH_COLUMN(in.columns, collect));
    for (Index k = pass.team.rank; k < in.factors; k += pass.team.size) {
      figures[kValue][in.assets + k] = correction.round.residual[0][in.assets + k];
    }
    pass.team.sync();
  }

  template <class Team>
  FSV_INLINE void weigh_factors(const Team& team) const {
    for (Index j = team.rank; j < in.factors; j += team.size) {
      const Index column = in.assets + j;
      const T weight = 1 / sqrt(variances.expected[0][column] + first_noise[0][column]);
      for (Index k = 0; k < in.factors; ++k) {
        weighted[k][j] = weight * (k == j ? T(-1) : belief.loadings[k][column]);
      }
    }
    team.sync();
  }

  template <class At>
  FSV_INLINE void collect(At at) const {
    at.set(figures, kLogVarianceMean, at(variances.h, Variances<T>::kMean));
    at.set(figures, kLogVarianceVariance, at(variances.h, Variances<T>::kVariance));
    at.set(figures, kValue, at(correction.standardised));
    at.set(figures, kSpecificVariance, at(variances.expected) + at(loading_noise));
  }
};

}  // namespace fsv::dynamic
