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

find_package(Threads REQUIRED)
file(GLOB_RECURSE sources CONFIGURE_DEPENDS kernels/*.cu kernels/*.cpp)
set_source_files_properties(${sources} PROPERTIES LANGUAGE CXX)

function(add_variant name)
  add_library(${name} MODULE ${sources})
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_options(${name} PRIVATE
    -O3 -Wall -Wextra -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  install(TARGETS ${name} DESTINATION gpufilt/lib)
endfunction()

add_variant(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  set(avx2 -mavx2 -mfma)
  add_variant(avx2 ${avx2})
  add_variant(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mprefer-vector-width=512)
endif()
