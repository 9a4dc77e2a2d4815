cmake_minimum_required(VERSION 3.20)
project(hpcocp LANGUAGES CXX)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_hpcocp_kernels NOMINSIZE NOSTRIP hpcocp/kernels/module.cpp)
target_compile_features(_hpcocp_kernels PRIVATE cxx_std_20)
# Never -ffast-math: the enclosures rely on infinities, NaN and the order of operations, and on each being rounded alone.
target_compile_options(_hpcocp_kernels PRIVATE -O3 -Wall -Wno-psabi -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=off)
install(TARGETS _hpcocp_kernels LIBRARY DESTINATION .)
