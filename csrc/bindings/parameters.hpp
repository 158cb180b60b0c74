// The kernels that draw the sites family's parameters.
#pragma once

#include "bindings/call.hpp"
#include "core/variational/parameters.hpp"

namespace fsv {

template <class T>
BlockMap<T> block_map(Call<T>& call, Index rows, Index columns) {
  const auto table = [&](const char* name) { return call.array(name, {rows, columns}); };
  const auto square = [&](const char* name) { return call.array(name, {rows, rows, columns}); };
  return {rows,          table("loc"),    table("log_sd"), square("coupling"),
          table("gain"), square("below"), table("free")};
}

template <class T>
BlockGradient<T> block_gradient(Call<T>& call, Index rows, Index columns) {
  return {call.array("grad_loc", {rows, columns}), call.array("grad_log_sd", {rows, columns}),
          call.array("grad_coupling", {rows, rows, columns})};
}

template <class T>
ProcessInputs<T> process_inputs(Call<T>& call) {
  const Index rows = call.extent("loc", 0), columns = call.extent("loc", 1),
              draws = call.extent("noise", 0);
  return {draws, columns, block_map(call, rows, columns),
          call.array("table", {ProcessInputs<T>::kTerms, rows, columns}),
          call.array("noise", {draws, rows, columns})};
}

template <class T>
void process_forward(Call<T>& call) {
  const ProcessInputs<T> in = process_inputs(call);
  call.run(ProcessForward<T>{in, call.array("x", {in.draws, in.block.rows, in.columns}),
                             call.array("value", {in.draws, in.block.rows, in.columns}),
                             call.array("bound", {in.draws, in.columns})});
}

template <class T>
void process_backward(Call<T>& call) {
  const ProcessInputs<T> in = process_inputs(call);
  call.run(ProcessBackward<T>{in, call.array("grad_x", {in.draws, in.block.rows, in.columns}),
                              call.array("grad_value", {in.draws, in.block.rows, in.columns}),
                              call.array("grad_bound", {in.draws, in.columns}),
                              block_gradient(call, in.block.rows, in.columns)});
}

template <class T>
LowRankInputs<T> low_rank_inputs(Call<T>& call) {
  const Index rows = call.extent("shift", 0), columns = call.extent("shift", 1),
              rank = call.extent("loc", 0);
  const Index draws = call.extent("noise", 0);
  const auto table = [&](const char* name) { return call.array(name, {rows, columns}); };
  return {draws,
          rows,
          columns,
          static_cast<T>(call.number("step")),
          table("shift"),
          table("own_log_sd"),
          block_map(call, rank, columns),
          table("start"),
          table("sd"),
          call.array("axes", {rank, rows, columns}),
          call.array("stretch", {rank, columns}),
          call.array("noise", {draws, rows, columns})};
}

template <class T>
void low_rank_forward(Call<T>& call) {
  const LowRankInputs<T> in = low_rank_inputs(call);
  call.run(LowRankForward<T>{in, call.array("value", {in.draws, in.rows, in.columns}),
                             call.array("log_volume", {in.draws, in.columns})});
}

template <class T>
void low_rank_backward(Call<T>& call) {
  const LowRankInputs<T> in = low_rank_inputs(call);
  call.run(LowRankBackward<T>{in, call.array("grad_value", {in.draws, in.rows, in.columns}),
                              call.array("grad_log_volume", {in.draws, in.columns}),
                              call.array("grad_shift", {in.rows, in.columns}),
                              call.array("grad_own_log_sd", {in.rows, in.columns}),
                              block_gradient(call, in.block.rows, in.columns)});
}

}  // namespace fsv
