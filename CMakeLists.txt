cmake_minimum_required(VERSION 3.18)
project(wfs_server LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module REQUIRED)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# -fwrapv: a batch's unused lanes hold stale windows, whose sums may wrap and are never read.
set(KERNEL_OPTIONS -O3 -Wall -fopenmp-simd -fno-math-errno -fno-strict-aliasing -fwrapv)

nanobind_add_module(_native NOMINSIZE kernels/python/module.cpp kernels/python/loop.cpp kernels/cpu/meter.cpp)
target_compile_options(_native PRIVATE ${KERNEL_OPTIONS})
target_link_libraries(_native PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

# One source, compiled for each instruction set. meter.cpp chooses among them at run time.
function(add_kernel name)
  string(TOUPPER ${name} upper)
  add_library(${name} OBJECT kernels/cpu/kernel.cpp)
  target_compile_definitions(${name} PRIVATE WFS_${upper} WFS_KERNEL=run_${name})
  target_compile_options(${name} PRIVATE ${KERNEL_OPTIONS} ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_kernel(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # Skylake's microcode keeps a jump that crosses a 32-byte boundary out of the cache of decoded instructions.
  include(CheckCXXCompilerFlag)
  set(PAD_JUMPS -Wa,-mbranches-within-32B-boundaries)
  check_cxx_compiler_flag(${PAD_JUMPS} CAN_PAD_JUMPS)
  set(AVX2 -mavx2 -mfma -mbmi -mbmi2 -mtune=haswell "$<$<BOOL:${CAN_PAD_JUMPS}>:${PAD_JUMPS}>")
  # The inner loops are so short that their counters and jumps show. Clang unrolls unasked.
  set(UNROLL $<$<CXX_COMPILER_ID:GNU>:-funroll-loops> $<$<CXX_COMPILER_ID:GNU>:--param=max-unroll-times=4>)
  add_kernel(avx2 ${AVX2} ${UNROLL})
  # GCC 12 warns inside its own AVX-512 header.
  set(AVX512 ${AVX2} -mavx512bw -mavx512vl -mavx512dq
             -Wno-uninitialized $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
  add_kernel(avx512bw ${AVX512} ${UNROLL} -mtune=skylake-avx512)
  add_kernel(avx512 ${AVX512} -mavx512vnni -mprefer-vector-width=512 -mtune=icelake-server)
endif()

install(TARGETS _native LIBRARY DESTINATION wfs_server)
install(DIRECTORY config kernels DESTINATION wfs_server/share)
