// Steps on matrices, each beside its adjoint, from which a differentiable program is put together.
//
// A step has `run(pass)`. With a `Forward` pass it sets its outputs. With a `Backward` pass it adds
// to the adjoints of its inputs, given those of its outputs. `pass.in_order(...)` runs several
// steps, and a backward pass takes them in reverse. So a program is written once, on two
// conditions: no two steps write the same entry, and the forward pass's values are still in memory.
//
// A number that all columns share is a row that holds it in every column.
#pragma once

#include "core/base/adjoint.hpp"
#include "core/base/matrix.hpp"

namespace fsv {

template <class V, class Team>
struct Forward {
  Team team;

  template <class... Steps>
  FSV_INLINE void in_order(const Steps&... steps) const {
    (steps.run(*this), ...);
  }
};

template <class V, class Team>
struct Backward {
  Team team;
  Index distance;  // from every value to its adjoint

  template <class First, class... Rest>
  FSV_INLINE void in_order(const First& first, const Rest&... rest) const {
    if constexpr (sizeof...(Rest) > 0) in_order(rest...);
    first.run(*this);
  }

  // Of a matrix or a table.
  template <class View>
  FSV_INLINE View adjoint(View view) const {
    view.data += distance;
    return view;
  }
};

// Some neighbouring columns, as a formula sees them in a forward pass. `at(matrix, row)` reads, and
// `at.set(matrix, row, x)` writes. The row may be left out of a matrix that has only one.
template <class V>
struct Values {
  using T = ScalarOf<V>;
  Index first;

  FSV_INLINE V operator()(Matrix<T> matrix, Index row = 0) const { return constant(matrix, row); }
  // An input that needs no adjoint.
  FSV_INLINE V constant(Matrix<T> matrix, Index row = 0) const {
    return lanes_at<V>(matrix[row] + first);
  }
  FSV_INLINE void set(Matrix<T> matrix, Index row, V x) const {
    lanes_at<V>(matrix[row] + first) = x;
  }
  FSV_INLINE void set(Matrix<T> matrix, V x) const { set(matrix, 0, x); }
};

// The same in a backward pass, where setting an output pulls its adjoint back to the inputs.
template <class V>
struct Adjoints {
  using T = ScalarOf<V>;
  Index first, distance;

  FSV_INLINE Term<V, 1> operator()(Matrix<T> matrix, Index row = 0) const {
    return {constant(matrix, row), {splat<V>(1)}, {&adjoint(matrix, row)}};
  }
  FSV_INLINE V constant(Matrix<T> matrix, Index row = 0) const {
    return lanes_at<V>(matrix[row] + first);
  }
  template <class X>
  FSV_INLINE void set(Matrix<T> matrix, Index row, const X& x) const {
    pull_back(detail::as_term<V>(x), adjoint(matrix, row));
  }
  template <class X>
  FSV_INLINE void set(Matrix<T> matrix, const X& x) const {
    set(matrix, 0, x);
  }

 private:
  FSV_INLINE V& adjoint(Matrix<T> matrix, Index row) const {
    return lanes_at<V>(matrix[row] + first + distance);
  }
};

// Arithmetic within each column: formula(at). It must not read what it sets.
template <class Formula>
struct EachColumn {
  Index width;
  Formula formula;

  template <class V, class Team>
  FSV_CALLED void run(const Forward<V, Team>& pass) const {
    const Team& team = pass.team;
    for (Index i = team.rank * kWidth<V>; i < width; i += team.size * kWidth<V>) {
      formula(Values<V>{i});
    }
    team.sync();
  }

  template <class V, class Team>
  FSV_CALLED void run(const Backward<V, Team>& pass) const {
    const Team& team = pass.team;
    for (Index i = team.rank * kWidth<V>; i < width; i += team.size * kWidth<V>) {
      formula(Adjoints<V>{i, pass.distance});
    }
    team.sync();
  }
};

template <class Formula>
FSV_INLINE EachColumn<Formula> each_column(Index columns, Formula formula) {
  return {padded(columns), formula};
}

// The step that applies a method template of `this` to each of that many columns.
#define FSV_EACH_COLUMN(columns, method) \
  each_column(columns, [this](auto at) FSV_LAMBDA { this->method(at); })

// out[j] = the sum over k of weights(j, k) in[k]
template <class T>
struct Combine {
  Matrix<T> out;
  Table<T> weights;
  Matrix<T> in;

  template <class V, class Team>
  FSV_INLINE void run(const Forward<V, Team>& pass) const {
    combine_rows<V>(pass.team, Result::kReplace, out, weights, in);
  }

  template <class V, class Team>
  FSV_INLINE void run(const Backward<V, Team>& pass) const {
    const Matrix<T> given = pass.adjoint(out);
    combine_rows<V>(pass.team, Result::kAdd, pass.adjoint(in), weights.transposed(), given);
    multiply_rows<V>(pass.team, Result::kAdd, pass.adjoint(weights), given, in);
  }
};

// out(j, k) = the inner product of left[j] and right[k]
template <class T>
struct Multiply {
  Table<T> out;
  Matrix<T> left, right;

  template <class V, class Team>
  FSV_INLINE void run(const Forward<V, Team>& pass) const {
    multiply_rows<V>(pass.team, Result::kReplace, out, left, right);
  }

  template <class V, class Team>
  FSV_INLINE void run(const Backward<V, Team>& pass) const {
    const Table<T> given = pass.adjoint(out);
    combine_rows<V>(pass.team, Result::kAdd, pass.adjoint(left), given, right);
    combine_rows<V>(pass.team, Result::kAdd, pass.adjoint(right), given.transposed(), left);
  }
};

// The one row of `out` = the sum over j of in[j]^2.
template <class T>
struct SumSquares {
  Matrix<T> out, in;

  template <class V, class Team>
  FSV_INLINE void run(const Forward<V, Team>& pass) const {
    pass.in_order(each_column(out.width, [this](Values<V> at) FSV_LAMBDA {
      V sum{};
      for (Index j = 0; j < in.rows; ++j) sum += square(at(in, j));
      at.set(out, sum);
    }));
  }

  template <class V, class Team>
  FSV_INLINE void run(const Backward<V, Team>& pass) const {
    pass.in_order(each_column(out.width, [this](Adjoints<V> at) FSV_LAMBDA {
      for (Index j = 0; j < in.rows; ++j) at.set(out, square(at(in, j)));
    }));
  }
};

// Every column of out[j] = the sum of in[j]. The two may differ in width.
template <class T>
struct Total {
  Matrix<T> out, in;

  template <class V, class Team>
  FSV_INLINE void run(const Forward<V, Team>& pass) const {
    sum_each_row<V>(pass.team, Result::kReplace, out, in);
  }

  template <class V, class Team>
  FSV_INLINE void run(const Backward<V, Team>& pass) const {
    sum_each_row<V>(pass.team, Result::kAdd, pass.adjoint(in), pass.adjoint(out));
  }
};

// Every column of out[j] = numbers(j, 0).
template <class T>
struct Share {
  Matrix<T> out;
  Table<T> numbers;

  template <class V, class Team>
  FSV_CALLED void run(const Forward<V, Team>& pass) const {
    for (Index j = 0; j < out.rows; ++j) {
      fill_row<V>(pass.team, Result::kReplace, out[j], out.width, numbers(j, 0));
    }
    pass.team.sync();
  }

  template <class V, class Team>
  FSV_CALLED void run(const Backward<V, Team>& pass) const {
    for (Index j = 0; j < out.rows; ++j) {
      const T sum = row_sum<V>(pass.team, pass.adjoint(out)[j], out.width);
      if (pass.team.rank == 0) pass.adjoint(numbers)(j, 0) += sum;
    }
    pass.team.sync();
  }
};

// The lower triangular R for which R'R is the inverse of P = A A'. `work` has twice the rows of R.
template <class T>
struct InverseRoot {
  Matrix<T> root, a, work;

  template <class V, class Team>
  FSV_INLINE void run(const Forward<V, Team>& pass) const {
    const Matrix<T> gram = work.slice(0, root.rows);
    set_to_zero<V>(pass.team, gram.data, gram.size());
    multiply_rows<V>(pass.team, Result::kReplace, table_of(gram, Triangle::kUpper), a, a);
    inverse_root<V>(pass.team, root, gram);
  }

  // A change is dR = -L(R dP R') R, where L keeps the lower triangle and half of the diagonal. So
  // the adjoint of A gains -R' S R A, where S is symmetric and has the lower triangle of
  // adjoint(R) R'. That triangle depends only on the lower triangle of adjoint(R).
  template <class V, class Team>
  FSV_CALLED void run(const Backward<V, Team>& pass) const {
    const Team& team = pass.team;
    const Matrix<T> symmetric = work.slice(0, root.rows);
    const Matrix<T> half_done = work.slice(root.rows, root.rows);
    const Table<T> lower = table_of(symmetric, Triangle::kLower);
    multiply_rows<V>(team, Result::kReplace, lower, pass.adjoint(root), root);
    for (Index j = team.rank; j < root.rows; j += team.size) {
      for (Index k = 0; k <= j; ++k) symmetric[k][j] = symmetric[j][k] = -symmetric[j][k];
    }
    team.sync();
    const Table<T> transposed_root = table_of(root, Triangle::kLower).transposed();
    combine_rows<V>(team, Result::kReplace, half_done, table_of(symmetric), root);
    combine_rows<V>(team, Result::kReplace, symmetric, transposed_root, half_done);
    combine_rows<V>(team, Result::kAdd, pass.adjoint(a), table_of(symmetric), a);
  }
};

}  // namespace fsv
