# Chooses the CUDA architectures to build for, unless the user has.

# Turing, Ampere, Hopper and the two Blackwells. Machine code also runs on later cards of the same
# major version, so 80 serves Ada.
set(TORCHFSV_DEFAULT_ARCHITECTURES 75 80 90 100 120)

# Sets `result` to this machine's cards, such as "86;90", or to nothing if it has none.
function(torchfsv_find_cards result)
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  RESULT_VARIABLE status OUTPUT_VARIABLE output ERROR_QUIET TIMEOUT 30)
  set(cards "")
  if(status EQUAL 0)
    string(REGEX MATCHALL "[0-9]+\\.[0-9]" cards "${output}")
    string(REPLACE "." "" cards "${cards}")
  endif()
  set(${result} "${cards}" PARENT_SCOPE)
endfunction()

# Sets `result` to a value for CUDA_ARCHITECTURES: machine code for each card that `nvcc` knows, or
# without cards for the default list. The newest also gets PTX, which later cards compile at first
# use. So a card that is newer than `nvcc` gets the newest architecture that is below its own.
function(torchfsv_choose_architectures result nvcc)
  execute_process(COMMAND "${nvcc}" --list-gpu-code OUTPUT_VARIABLE output
                  COMMAND_ERROR_IS_FATAL ANY)
  string(REGEX MATCHALL "[0-9]+" known "${output}")
  list(SORT known COMPARE NATURAL ORDER DESCENDING)

  torchfsv_find_cards(cards)
  set(chosen "")
  foreach(card IN LISTS cards)
    set(found "")
    foreach(architecture IN LISTS known)
      if(NOT found AND architecture LESS_EQUAL card)
        set(found ${architecture})
      endif()
    endforeach()
    # The kernels' arguments are grid constants, which came with Volta.
    if(found AND found GREATER_EQUAL 70)
      list(APPEND chosen ${found})
    else()
      message(WARNING "A card of compute capability ${card} is too old for torchfsv or this nvcc")
    endif()
  endforeach()
  if(NOT chosen)
    foreach(architecture IN LISTS TORCHFSV_DEFAULT_ARCHITECTURES)
      if(architecture IN_LIST known)
        list(APPEND chosen ${architecture})
      endif()
    endforeach()
  endif()

  list(REMOVE_DUPLICATES chosen)
  list(SORT chosen COMPARE NATURAL)
  list(POP_BACK chosen newest)
  list(TRANSFORM chosen APPEND "-real")
  list(APPEND chosen ${newest})
  set(${result} "${chosen}" PARENT_SCOPE)
endfunction()
