cmake_minimum_required(VERSION 3.24)
project(jaxasc LANGUAGES CXX)

option(JAXASC_CUDA "Build the CUDA kernel too. It needs nvcc." OFF)
option(JAXASC_SANITIZE "Build with the address and undefined-behaviour sanitizers." OFF)
set(JAXASC_TARGETS "" CACHE STRING "Beside the baseline: any of avx2, avx512, wide and warp.")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_SHARED_MODULE_SUFFIX .so)
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# These headers must be those of the oldest jaxlib that we admit: newer ones would not load in it.
if(NOT XLA_INCLUDE)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0] + '/include', end='')"
    OUTPUT_VARIABLE XLA_INCLUDE COMMAND_ERROR_IS_FATAL ANY)
endif()
include_directories(SYSTEM ${XLA_INCLUDE})

add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wno-psabi;-Wno-unused-local-typedefs;-ffp-contract=fast>")
if(JAXASC_SANITIZE)
  add_compile_definitions(JAXASC_SMALL_BUILD)
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-O1;-g1;-fsanitize=address,undefined;-fno-sanitize-recover=all>")
  add_link_options("$<$<LINK_LANGUAGE:CXX>:-fsanitize=address,undefined>")
endif()
if(NOT JAXASC_TARGETS AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(JAXASC_TARGETS avx2 avx512)
endif()

add_library(jaxasc_cpu MODULE src/handler_cpu.cc)
install(TARGETS jaxasc_cpu DESTINATION jaxasc/_kernel)

function(add_target name source bytes)
  if(name STREQUAL baseline OR name IN_LIST JAXASC_TARGETS)
    string(TOUPPER ${name} upper)
    add_library(${name} OBJECT src/${source})
    target_compile_definitions(${name} PRIVATE JAXASC_TARGET=${name} JAXASC_BYTES=${bytes})
    target_compile_options(${name} PRIVATE ${ARGN})
    target_link_libraries(jaxasc_cpu PRIVATE ${name})
    target_compile_definitions(jaxasc_cpu PRIVATE JAXASC_WITH_${upper})
  endif()
endfunction()

add_target(baseline cpu.cc 16)
add_target(avx2 cpu.cc 32 -mavx2 -mfma)
add_target(avx512 cpu.cc 64 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
