// Matrices in a team's memory, with their columns in lanes, and the products between them.
//
// A function that takes a team is called by all its members, and ends with a sync unless it says
// otherwise. An entry of a product is summed by one member or one warp, in a fixed order.
#pragma once

#include "core/base/team.hpp"

namespace fsv {

// Rows that lie `width` apart. The width is padded, and each row is aligned for any vector.
template <class T>
struct Matrix {
  T* data;
  Index rows, width;

  FSV_INLINE T* operator[](Index row) const { return data + row * width; }
  FSV_INLINE Matrix row(Index index) const { return slice(index, 1); }
  FSV_INLINE Matrix slice(Index first, Index count) const { return {(*this)[first], count, width}; }
  FSV_INLINE Index size() const { return rows * width; }
};

// Which entries of a table may differ from 0. The others must be 0, and most are skipped.
enum class Triangle { kBoth, kLower, kUpper };

// Numbers that are read one at a time, and so need no padding and may be transposed.
template <class T>
struct Table {
  T* data;
  Index row_stride, column_stride;
  Triangle triangle = Triangle::kBoth;

  FSV_INLINE T& operator()(Index row, Index column) const {
    return data[row * row_stride + column * column_stride];
  }

  FSV_INLINE Table transposed() const {
    const Triangle other = triangle == Triangle::kLower ? Triangle::kUpper : Triangle::kLower;
    return {data, column_stride, row_stride, triangle == Triangle::kBoth ? triangle : other};
  }

  // The columns that matter to a run of rows.
  FSV_INLINE Index first_column(Index first_row) const {
    return triangle == Triangle::kUpper ? first_row : 0;
  }
  FSV_INLINE Index end_column(Index end_row, Index columns) const {
    return triangle == Triangle::kLower ? end_row : columns;
  }
};

template <class T>
FSV_INLINE Table<T> table_of(Matrix<T> matrix, Triangle triangle = Triangle::kBoth) {
  return {matrix.data, matrix.width, 1, triangle};
}

// The entries of a matrix from one column on.
template <class T>
FSV_INLINE Table<T> columns_from(Matrix<T> matrix, Index first) {
  return {matrix.data + first, matrix.width, 1};
}

// Hands out a team's memory. Without memory it only counts, which gives the size to ask for.
template <class T>
struct Arena {
  T* memory;
  Index used = 0;

  FSV_INLINE Matrix<T> take(Index rows, Index columns) {
    const Matrix<T> matrix{memory ? memory + used : nullptr, rows, padded(columns)};
    used += matrix.size();
    return matrix;
  }
};

template <class V>
FSV_INLINE V& lanes_at(ScalarOf<V>* aligned) {
  return *reinterpret_cast<V*>(aligned);
}

template <class V, class Team, class T>
FSV_CALLED void set_to_zero(const Team& team, T* data, Index size) {
  for (Index i = team.rank * kWidth<V>; i < size; i += team.size * kWidth<V>) {
    lanes_at<V>(data + i) = V{};
  }
  team.sync();
}

template <class V, class Team, class T>
FSV_CALLED void copy_matrix(const Team& team, Matrix<T> to, Matrix<T> from) {
  for (Index i = team.rank * kWidth<V>; i < to.size(); i += team.size * kWidth<V>) {
    lanes_at<V>(to.data + i) = lanes_at<V>(from.data + i);
  }
  team.sync();
}

enum class Result { kReplace, kAdd };

// out[j] = the sum over k of weights(j, k) in[k]
template <class V, class Team, class T>
FSV_CALLED void combine_rows(const Team& team, Result result, Matrix<T> out, Table<T> weights,
                             Matrix<T> in) {
  for (Index i = team.rank * kWidth<V>; i < out.width; i += team.size * kWidth<V>) {
    in_groups<4>(out.rows, [&](Index first, auto size) FSV_LAMBDA {
      V sums[size.value];
      FSV_UNROLL
      for (Index j = 0; j < size.value; ++j) {
        sums[j] = result == Result::kAdd ? lanes_at<V>(out[first + j] + i) : V{};
      }
      const Index end = weights.end_column(first + size.value, in.rows);
      for (Index k = weights.first_column(first); k < end; ++k) {
        const V x = lanes_at<V>(in[k] + i);
        FSV_UNROLL
        for (Index j = 0; j < size.value; ++j) sums[j] += weights(first + j, k) * x;
      }
      FSV_UNROLL
      for (Index j = 0; j < size.value; ++j) lanes_at<V>(out[first + j] + i) = sums[j];
    });
  }
  team.sync();
}

// out(j, k) = the inner product of left[j] and right[k]. Outside its triangle, `out` is undefined.
template <class V, class Team, class T>
FSV_CALLED void multiply_rows(const Team& team, Result result, Table<T> out, Matrix<T> left,
                              Matrix<T> right) {
  const auto warp = team.warp();
  in_groups<4>(left.rows, [&](Index first, auto size) FSV_LAMBDA {
    const Index end = out.end_column(first + size.value, right.rows);
    for (Index k = out.first_column(first) + warp.index; k < end; k += warp.count) {
      V sums[size.value] = {};
      for (Index i = warp.rank * kWidth<V>; i < left.width; i += warp.size * kWidth<V>) {
        const V x = lanes_at<V>(right[k] + i);
        FSV_UNROLL
        for (Index j = 0; j < size.value; ++j) sums[j] += lanes_at<V>(left[first + j] + i) * x;
      }
      FSV_UNROLL
      for (Index j = 0; j < size.value; ++j) {
        const T sum = T(warp.sum(sums[j]));
        T& entry = out(first + j, k);
        if (warp.rank == 0) entry = (result == Result::kAdd ? entry : T(0)) + sum;
      }
    }
  });
  team.sync();
}

// The sum of a row, which every member gets.
template <class V, class Team, class T>
FSV_INLINE T row_sum(const Team& team, T* row, Index width) {
  V sum{};
  for (Index i = team.rank * kWidth<V>; i < width; i += team.size * kWidth<V>) {
    sum += lanes_at<V>(row + i);
  }
  return T(team.sum(sum));
}

// Sets every entry of a row to x, or adds x to it. It does not sync.
template <class V, class Team, class T>
FSV_INLINE void fill_row(const Team& team, Result result, T* row, Index width, T x) {
  for (Index i = team.rank * kWidth<V>; i < width; i += team.size * kWidth<V>) {
    V& entry = lanes_at<V>(row + i);
    entry = result == Result::kAdd ? entry + x : splat<V>(x);
  }
}

// Every column of out[j] = the sum of in[j].
template <class V, class Team, class T>
FSV_CALLED void sum_each_row(const Team& team, Result result, Matrix<T> out, Matrix<T> in) {
  for (Index j = 0; j < out.rows; ++j) {
    fill_row<V>(team, result, out[j], out.width, row_sum<V>(team, in[j], in.width));
  }
  team.sync();
}

// Copies a dense array of that many columns into a matrix, whose padding it leaves as it is.
template <class V, class Team, class T>
FSV_CALLED void read_matrix(const Team& team, Matrix<T> matrix, const T* array, Index columns) {
  for (Index j = 0; j < matrix.rows; ++j) {
    for (Index i = team.rank; i < columns; i += team.size) matrix[j][i] = array[j * columns + i];
  }
  team.sync();
}

template <class V, class Team, class T>
FSV_CALLED void write_matrix(const Team& team, T* array, Index columns, Matrix<T> matrix) {
  for (Index j = 0; j < matrix.rows; ++j) {
    for (Index i = team.rank; i < columns; i += team.size) array[j * columns + i] = matrix[j][i];
  }
  team.sync();
}

// The lower triangular R with R P R' = I, so that R'R is the inverse of P. Gaussian elimination on
// [P | I] gives it. Only the upper triangle of P is read, and P is destroyed.
template <class V, class Team, class T>
FSV_CALLED void inverse_root(const Team& team, Matrix<T> root, Matrix<T> matrix) {
  const Index size = root.rows;
  set_to_zero<V>(team, root.data, root.size());
  for (Index j = team.rank; j < size; j += team.size) root[j][j] = 1;
  team.sync();
  for (Index k = 0; k < size; ++k) {
    const T inverse_pivot = 1 / abs(matrix[k][k]);  // rounding must not turn its sign
    for (Index j = k + 1 + team.rank; j < size; j += team.size) {
      const T multiple = matrix[k][j] * inverse_pivot;
      for (Index i = j / kWidth<V> * kWidth<V>; i < size; i += kWidth<V>) {
        lanes_at<V>(matrix[j] + i) -= multiple * lanes_at<V>(matrix[k] + i);
      }
      for (Index i = 0; i <= k; i += kWidth<V>) {
        lanes_at<V>(root[j] + i) -= multiple * lanes_at<V>(root[k] + i);
      }
    }
    team.sync();
  }
  for (Index j = team.rank; j < size; j += team.size) {
    const T scale = 1 / sqrt(abs(matrix[j][j]));
    for (Index i = 0; i <= j; i += kWidth<V>) lanes_at<V>(root[j] + i) *= scale;
  }
  team.sync();
}

}  // namespace fsv
