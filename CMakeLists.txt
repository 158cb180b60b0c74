cmake_minimum_required(VERSION 3.24)
project(torchfsv LANGUAGES CXX)

set(TORCHFSV_CUDA AUTO CACHE STRING "Build the CUDA kernels: AUTO (when nvcc is found), ON or OFF")
option(TORCHFSV_WERROR "Treat compiler warnings as errors" OFF)
option(TORCHFSV_SANITISE "Build for the address and undefined-behaviour sanitisers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

if(TORCHFSV_CUDA STREQUAL "AUTO")
  include(CheckLanguage)
  check_language(CUDA)
endif()
if(TORCHFSV_CUDA AND (CMAKE_CUDA_COMPILER OR NOT TORCHFSV_CUDA STREQUAL "AUTO"))
  # Enabling the language fills in a default, so this must be asked first.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(none_given ON)
  endif()
  # A static runtime lets the same wheel load where there is no CUDA.
  set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
  set(CMAKE_CUDA_STANDARD 17)
  enable_language(CUDA)
  if(none_given)
    set(TORCHFSV_COMPILERS_DEFAULT "${CMAKE_CUDA_ARCHITECTURES}" CACHE INTERNAL "")
  endif()
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.0)
    set(with_cuda ON)
  elseif(TORCHFSV_CUDA STREQUAL "AUTO")
    message(WARNING "The CUDA kernels are left out: they need CUDA 12.0 or later")
  else()
    message(FATAL_ERROR "The CUDA kernels need CUDA 12.0 or later")
  endif()
endif()

if(TORCHFSV_SANITISE)
  # The kernels are inlined whole, and take too long to optimise with the checks in them.
  set(CMAKE_CXX_FLAGS_RELEASE "-O0 -g1")
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

nanobind_add_module(_C NOMINSIZE csrc/bindings/module.cpp)

function(add_kernels name source)
  add_library(${name} OBJECT ${source})
  target_include_directories(${name} PRIVATE csrc)
  target_compile_options(${name} PRIVATE ${ARGN})
  if(TORCHFSV_WERROR)
    set_target_properties(${name} PROPERTIES COMPILE_WARNING_AS_ERROR ON)
  endif()
  target_link_libraries(_C PRIVATE ${name})
endfunction()

target_include_directories(_C PRIVATE csrc)

# Without errno, a square root is one vector instruction. No result changes.
set(host_flags -Wall -Wextra -fno-math-errno)
add_kernels(scalar csrc/cpu/grid.cpp ${host_flags})
add_kernels(blocks csrc/cpu/block.cpp ${host_flags})
add_kernels(baseline csrc/cpu/vectors.cpp ${host_flags} -DFSV_VECTOR_BYTES=16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 csrc/cpu/vectors.cpp ${host_flags} -DFSV_VECTOR_BYTES=32 -mavx2 -mfma)
  add_kernels(avx512 csrc/cpu/vectors.cpp ${host_flags} -DFSV_VECTOR_BYTES=64
              -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  target_compile_definitions(_C PRIVATE FSV_WITH_X86)
endif()

if(with_cuda)
  set(architectures ${CMAKE_CUDA_ARCHITECTURES})
  if("${architectures}" STREQUAL "${TORCHFSV_COMPILERS_DEFAULT}")
    include(cmake/CudaArchitectures.cmake)
    torchfsv_choose_architectures(architectures "${CMAKE_CUDA_COMPILER}")
  endif()
  message(STATUS "CUDA architectures: ${architectures}")
  # The architectures compile side by side.
  add_kernels(device csrc/cuda/launch.cu --threads=0)
  set_target_properties(device PROPERTIES CUDA_ARCHITECTURES "${architectures}")
  string(REPLACE ";" " " listed "${architectures}")
  target_compile_definitions(_C PRIVATE FSV_WITH_CUDA)
endif()
target_compile_definitions(_C PRIVATE FSV_CUDA_ARCHITECTURES="${listed}")

install(TARGETS _C LIBRARY DESTINATION torchfsv)
