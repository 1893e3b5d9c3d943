cmake_minimum_required(VERSION 3.20)
project(gpufilt NONE)

# The cuda backend compiles these at run time, and both backends read their arguments from them.
install(DIRECTORY kernels DESTINATION gpufilt)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(WARNING "No GCC or Clang found: gpufilt will use its slow numpy backend on the CPU")
  return()
endif()

option(GPUFILT_NATIVE_ONLY "Build only the variant that this processor runs" OFF)

find_package(Threads REQUIRED)
set(detector ${PROJECT_SOURCE_DIR}/kernels/runtime/cpu/detect.cpp)
file(GLOB_RECURSE sources CONFIGURE_DEPENDS kernels/*.cu kernels/*.cpp)
list(REMOVE_ITEM sources ${detector})
set_source_files_properties(${sources} PROPERTIES LANGUAGE CXX)

function(add_installed_library name)
  add_library(${name} MODULE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  install(TARGETS ${name} DESTINATION gpufilt/lib)
endfunction()

add_installed_library(detect ${detector})
if(GPUFILT_NATIVE_ONLY)
  try_run(status compiled ${PROJECT_BINARY_DIR} ${detector}
    COMPILE_DEFINITIONS -DAS_PROGRAM RUN_OUTPUT_VARIABLE native)
endif()

function(add_variant name)
  if(native AND NOT name STREQUAL native)
    return()
  endif()
  add_installed_library(${name} ${sources})
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_options(${name} PRIVATE
    -O3 -Wall -Wextra -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
endfunction()

add_variant(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  set(avx2 -mavx2 -mfma)
  add_variant(avx2 ${avx2})
  add_variant(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mprefer-vector-width=512)
endif()
