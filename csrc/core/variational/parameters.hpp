// Draws of everything but the paths from the sites family, and their adjoints. The arrays are
// small, so these kernels exist to replace some fifty calls of torch. Lanes hold columns.
#pragma once

#include "core/base/team.hpp"

namespace fsv {

// A block of the columns of tables that are (..., columns).
template <class V>
struct Columns {
  using T = ScalarOf<V>;
  Block<V> lanes;
  Index stride;

  FSV_INLINE Columns(Index task, Index columns)
      : lanes(task % blocks(columns, kWidth<V>), columns), stride(columns) {}

  // These columns, or none of them.
  FSV_INLINE Columns only_if(bool wanted) const {
    Columns result = *this;
    result.lanes = lanes.only_if(wanted);
    return result;
  }

  FSV_INLINE V operator()(const T* table, Index row) const {
    return lanes.load(table + row * stride);
  }
  FSV_INLINE void set(T* table, Index row, V x) const { lanes.store(table + row * stride, x); }
  FSV_INLINE void add(T* table, Index row, V x) const { set(table, row, (*this)(table, row) + x); }
};

// gain loc + (I + coupling below) exp(log_sd) noise, where `below` is strictly lower triangular.
template <class T>
struct BlockMap {
  Index rows;
  const T *loc, *log_sd, *coupling, *gain, *below, *free;

  // `scaled` holds the noise on entry, and exp(log_sd) times it on return.
  template <class V>
  FSV_INLINE void draw(const Columns<V>& at, Scratch<V> scaled, Scratch<V> out) const {
    for (Index r = 0; r < rows; ++r) {
      V sum = scaled[r] *= exp(at(log_sd, r));
      for (Index s = 0; s < r; ++s) {
        sum += at(coupling, r * rows + s) * at(below, r * rows + s) * scaled[s];
      }
      out[r] = sum + at(gain, r) * at(loc, r);
    }
  }

  template <class V>
  FSV_INLINE V log_volume(const Columns<V>& at) const {
    V sum{};
    for (Index r = 0; r < rows; ++r) sum += at(log_sd, r) * at(free, r);
    return sum;
  }
};

template <class T>
struct BlockGradient {
  T *loc, *log_sd, *coupling;

  template <class V>
  FSV_INLINE void start(const BlockMap<T>& map, const Columns<V>& at, V d_volume) const {
    for (Index r = 0; r < map.rows; ++r) {
      at.set(loc, r, V{}), at.set(log_sd, r, d_volume * at(map.free, r));
    }
    for (Index j = 0; j < map.rows * map.rows; ++j) at.set(coupling, j, V{});
  }

  // `d` holds the adjoint of a draw on entry, and that of its noise on return. The gradient is
  // written through `out`.
  template <class V>
  FSV_INLINE void add(const BlockMap<T>& map, const Columns<V>& at, const Columns<V>& out,
                      Scratch<V> scaled, Scratch<V> d) const {
    for (Index s = 0; s < map.rows; ++s) {
      V d_scaled = d[s];
      for (Index r = s + 1; r < map.rows; ++r) {
        const V pulled = d[r] * at(map.below, r * map.rows + s);
        out.add(coupling, r * map.rows + s, pulled * scaled[s]);
        d_scaled += pulled * at(map.coupling, r * map.rows + s);
      }
      out.add(loc, s, d[s] * at(map.gain, s));
      out.add(log_sd, s, d_scaled * scaled[s]);
      d[s] = d_scaled * exp(at(map.log_sd, s));
    }
  }
};

template <class T>
struct ProcessInputs {
  using Scalar = T;
  // The rows of `table`. See `CoordinateTable` in torchfsv/ops/_parameters.py.
  enum { kBase, kLinear, kGrow, kSpan, kLimit, kCentre, kWidthOf, kWeights, kTerms = kWeights + 4 };

  Index draws, columns;
  BlockMap<T> block;
  const T* table;  // (kTerms, rows, columns)
  const T* noise;  // (draws, rows, columns)

  FSV_INLINE Index cells() const { return draws * block.rows * columns; }
  FSV_INLINE Index scratch() const { return 2 * block.rows; }

  template <class V>
  struct Entry {
    V value, slope, log_prior, prior_slope;  // the slopes are in x
  };

  template <class V>
  FSV_INLINE Entry<V> entry(const Columns<V>& at, Index row, V x) const {
    const auto term = [&](int j) FSV_LAMBDA { return at(table, j * block.rows + row); };
    const V held = at_most(at_least(x, -term(kLimit)), term(kLimit)), grown = exp(held);
    const V rest = T(1) / (T(1) + grown), share = grown * rest;
    const V value = term(kBase) + term(kLinear) * held + term(kGrow) * grown + term(kSpan) * share;
    const V slope =
        held == x ? term(kLinear) + term(kGrow) * grown + term(kSpan) * share * rest : V{};
    const V standard = (value - term(kCentre)) / term(kWidthOf);
    const V pull = term(kWeights + 3) * standard;
    return {value, slope,
            term(kWeights) * x + term(kWeights + 1) * softplus(x) + term(kWeights + 2) * value +
                pull * standard,
            term(kWeights) + term(kWeights + 1) / (T(1) + exp(-x)) +
                (term(kWeights + 2) + T(2) * pull / term(kWidthOf)) * slope};
  }

  template <class V>
  FSV_INLINE void draw(const Columns<V>& at, Index m, Scratch<V> scaled, Scratch<V> x) const {
    for (Index r = 0; r < block.rows; ++r) scaled[r] = at(noise, m * block.rows + r);
    block.draw(at, scaled, x);
  }
};

template <class T>
struct ProcessForward : ProcessInputs<T> {
  T *x, *value;  // (draws, rows, columns)
  T* bound;      // (draws, columns): the log prior plus the log volume

  FSV_INLINE Index tasks(Index width) const { return this->draws * blocks(this->columns, width); }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const Columns<V> at(task, this->columns);
    const Index rows = this->block.rows, m = task / blocks(this->columns, kWidth<V>);
    this->draw(at, m, memory.from(rows), memory);
    V sum = this->block.log_volume(at);
    for (Index r = 0; r < rows; ++r) {
      const auto found = this->entry(at, r, memory[r]);
      at.set(x, m * rows + r, memory[r]), at.set(value, m * rows + r, found.value);
      sum += found.log_prior;
    }
    at.set(bound, m, sum);
  }
};

template <class T>
struct ProcessBackward : ProcessInputs<T> {
  const T *grad_x, *grad_value, *grad_bound;
  BlockGradient<T> grad;

  FSV_INLINE Index tasks(Index width) const { return blocks(this->columns, width); }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V> memory) const {
    const Columns<V> at(task, this->columns);
    const Index rows = this->block.rows;
    const Scratch<V> scaled = memory.take(rows);
    V d_volume{};
    for (Index m = 0; m < this->draws; ++m) d_volume += at(grad_bound, m);
    grad.start(this->block, at, d_volume);
    for (Index m = 0; m < this->draws; ++m) {
      this->draw(at, m, scaled, memory);
      for (Index r = 0; r < rows; ++r) {
        const auto found = this->entry(at, r, memory[r]);
        memory[r] = at(grad_x, m * rows + r) + at(grad_value, m * rows + r) * found.slope +
                    at(grad_bound, m) * found.prior_slope;
      }
      grad.add(this->block, at, at, scaled, memory);
    }
  }
};

// With own = exp(log_sd) noise and along = axes own, a draw is
//
//   start + sd (gain shift + own + axes' (stretch block(along) - along))
//
// A GPU's threads split the rows.
template <class T>
struct LowRankInputs {
  using Scalar = T;
  static constexpr Split kSplit = Split::kColumns;
  Index draws, rows, columns;
  T gain;
  const T *shift, *log_sd;  // (rows, columns)
  BlockMap<T> block;
  const T *start, *sd;  // (rows, columns)
  const T* axes;        // (rank, rows, columns)
  const T* stretch;     // (rank, columns)
  const T* noise;       // (draws, rows, columns)

  FSV_INLINE Index cells() const { return draws * rows * columns * (1 + block.rows); }
  FSV_INLINE int members() const { return split_size(rows); }
  FSV_INLINE Index scratch(int members) const { return 2 * rows + members * 3 * block.rows; }

  template <class V, class Team>
  FSV_INLINE void project(const Team& team, const Columns<V>& at, Scratch<V> x,
                          Scratch<V> along) const {
    const Part part = part_of(team, {0, rows});
    in_groups<4>(block.rows, [&](Index r, auto size) FSV_LAMBDA {
      V sum[size.value]{};
      for (Index i = part.first; i < part.end; ++i) {
        for (int j = 0; j < size.value; ++j) sum[j] += at(axes, (r + j) * rows + i) * x[i];
      }
      for (int j = 0; j < size.value; ++j) along[r + j] = team.total(sum[j]);
    });
  }

  // Entry i of x + axes' along
  template <class V>
  FSV_INLINE V lifted(const Columns<V>& at, Index i, V x, Scratch<V> along) const {
    for (Index r = 0; r < block.rows; ++r) x += at(axes, r * rows + i) * along[r];
    return x;
  }

  template <class V, class Team>
  FSV_INLINE void draw(const Team& team, const Columns<V>& at, Index m, Scratch<V> own,
                       Scratch<V> along, Scratch<V> scaled, Scratch<V> block_draw) const {
    const Part part = part_of(team, {0, rows});
    for (Index i = part.first; i < part.end; ++i) {
      own[i] = exp(at(log_sd, i)) * at(noise, m * rows + i);
    }
    project(team, at, own, along);
    for (Index r = 0; r < block.rows; ++r) scaled[r] = along[r];
    block.draw(at, scaled, block_draw);
  }
};

template <class T>
struct LowRankForward : LowRankInputs<T> {
  T* value;       // (draws, rows, columns)
  T* log_volume;  // (draws, columns)

  FSV_INLINE Index tasks(Index width) const { return this->draws * blocks(this->columns, width); }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const LowRankInputs<T> in = *this;
    const Columns<V> at = Columns<V>(task, in.columns).only_if(!team.idle);
    const Columns<V> as_leader = at.only_if(team.rank == 0);
    const Part part = part_of(team, {0, in.rows});
    const Index rank = in.block.rows, m = task / blocks(in.columns, kWidth<V>);
    const Scratch<V> own = memory.take(in.rows);
    memory = memory.from(team.rank * 3 * rank);
    const Scratch<V> along = memory.take(rank), change = memory.take(rank);
    in.draw(team, at, m, own, along, memory, change);
    for (Index r = 0; r < rank; ++r) change[r] = at(in.stretch, r) * change[r] - along[r];
    V volume = in.block.log_volume(as_leader);
    for (Index i = part.first; i < part.end; ++i) {
      const V sd = at(in.sd, i), standard = in.lifted(at, i, own[i], change);
      at.set(value, m * in.rows + i, at(in.start, i) + sd * (standard + in.gain * at(in.shift, i)));
      volume += sd > T(0) ? at(in.log_sd, i) : V{};
    }
    as_leader.set(log_volume, m, team.total(volume));
  }
};

template <class T>
struct LowRankBackward : LowRankInputs<T> {
  const T *grad_value, *grad_log_volume;
  T *grad_shift, *grad_log_sd;
  BlockGradient<T> grad;

  FSV_INLINE Index tasks(Index width) const { return blocks(this->columns, width); }

  template <class V, class Team>
  FSV_INLINE void run(Index task, Scratch<V> memory, const Team& team) const {
    const LowRankInputs<T> in = *this;
    const Columns<V> at = Columns<V>(task, in.columns).only_if(!team.idle);
    const Columns<V> as_leader = at.only_if(team.rank == 0);
    const Part part = part_of(team, {0, in.rows});
    const Index rank = in.block.rows;
    const Scratch<V> own = memory.take(in.rows), d_standard = memory.take(in.rows);
    memory = memory.from(team.rank * 3 * rank);
    const Scratch<V> d_change = memory.take(rank), scaled = memory.take(rank), d = memory;
    V d_volume{};
    for (Index m = 0; m < in.draws; ++m) d_volume += at(grad_log_volume, m);
    grad.start(in.block, as_leader, d_volume);
    for (Index i = part.first; i < part.end; ++i) {
      at.set(grad_shift, i, V{}), at.set(grad_log_sd, i, at(in.sd, i) > T(0) ? d_volume : V{});
    }
    for (Index m = 0; m < in.draws; ++m) {
      in.draw(team, at, m, own, d_change, scaled, d);
      for (Index i = part.first; i < part.end; ++i) {
        d_standard[i] = at(grad_value, m * in.rows + i) * at(in.sd, i);
      }
      in.project(team, at, d_standard, d_change);
      for (Index r = 0; r < rank; ++r) d[r] = at(in.stretch, r) * d_change[r];
      grad.add(in.block, at, as_leader, scaled, d);
      for (Index r = 0; r < rank; ++r) d[r] -= d_change[r];
      for (Index i = part.first; i < part.end; ++i) {
        at.add(grad_shift, i, in.gain * d_standard[i]);
        at.add(grad_log_sd, i, own[i] * in.lifted(at, i, d_standard[i], d));
      }
    }
  }
};

}  // namespace fsv
