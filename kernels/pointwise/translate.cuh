// The arguments of translate.cpp, a kernel that only a CPU has.
#pragma once
#include "../runtime/arguments.cuh"

struct Translate {
  Grid grid;
  Source source;  // of 8 or 16 bits
  Target target;
  Array tables;  // for each plane, the stored result of each stored value
};
