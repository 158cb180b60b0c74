// The kernels that draw the sites family's parameters.
#pragma once

#include "bindings/call.hpp"
#include "core/parameters.hpp"

namespace fsv {

template <class T>
BlockMap<T> block_map(Call<T>& call, Index rows, Index columns) {
  const auto table = [&](const char* name) { return call.next(name, {rows, columns}); };
  const auto square = [&](const char* name) { return call.next(name, {rows, rows, columns}); };
  return {rows,          table("loc"),    table("log_sd"), square("coupling"),
          table("gain"), square("below"), table("free")};
}

template <class T>
BlockGradient<T> block_gradient(Call<T>& call, Index rows, Index columns) {
  return {call.next("grad_loc", {rows, columns}), call.next("grad_log_sd", {rows, columns}),
          call.next("grad_coupling", {rows, rows, columns})};
}

template <class T>
ProcessInputs<T> process_inputs(Call<T>& call) {
  const Index rows = call.extent(0, 0), columns = call.extent(0, 1), draws = call.extent(7, 0);
  return {draws, columns, block_map(call, rows, columns),
          call.next("table", {ProcessInputs<T>::kTerms, rows, columns}),
          call.next("noise", {draws, rows, columns})};
}

template <class T>
void process_forward(Call<T>& call) {
  const ProcessInputs<T> in = process_inputs(call);
  call.run(ProcessForward<T>{in, call.next("x", {in.draws, in.block.rows, in.columns}),
                             call.next("value", {in.draws, in.block.rows, in.columns}),
                             call.next("bound", {in.draws, in.columns})});
}

template <class T>
void process_backward(Call<T>& call) {
  const ProcessInputs<T> in = process_inputs(call);
  call.run(ProcessBackward<T>{in, call.next("grad_x", {in.draws, in.block.rows, in.columns}),
                              call.next("grad_value", {in.draws, in.block.rows, in.columns}),
                              call.next("grad_bound", {in.draws, in.columns}),
                              block_gradient(call, in.block.rows, in.columns)});
}

template <class T>
LowRankInputs<T> low_rank_inputs(Call<T>& call) {
  const Index rows = call.extent(0, 0), columns = call.extent(0, 1), rank = call.extent(2, 0);
  const Index draws = call.extent(12, 0);
  const auto table = [&](const char* name) { return call.next(name, {rows, columns}); };
  return {draws,
          rows,
          columns,
          static_cast<T>(call.number(0)),
          table("shift"),
          table("own_log_sd"),
          block_map(call, rank, columns),
          table("start"),
          table("sd"),
          call.next("axes", {rank, rows, columns}),
          call.next("stretch", {rank, columns}),
          call.next("noise", {draws, rows, columns})};
}

template <class T>
void low_rank_forward(Call<T>& call) {
  const LowRankInputs<T> in = low_rank_inputs(call);
  call.run(LowRankForward<T>{in, call.next("value", {in.draws, in.rows, in.columns}),
                             call.next("log_volume", {in.draws, in.columns})});
}

template <class T>
void low_rank_backward(Call<T>& call) {
  const LowRankInputs<T> in = low_rank_inputs(call);
  call.run(LowRankBackward<T>{in, call.next("grad_value", {in.draws, in.rows, in.columns}),
                              call.next("grad_log_volume", {in.draws, in.columns}),
                              call.next("grad_shift", {in.rows, in.columns}),
                              call.next("grad_own_log_sd", {in.rows, in.columns}),
                              block_gradient(call, in.block.rows, in.columns)});
}

}  // namespace fsv
