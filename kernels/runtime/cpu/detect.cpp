// Names the widest variant that this processor runs. Any processor can load this small library.

extern "C" __attribute__((visibility("default"))) const char* best_variant() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  return avx512 ? "avx512" : "avx2";
#else
  return "baseline";
#endif
}

// CMake runs it as a program, to build that variant alone.
#ifdef AS_PROGRAM
#include <cstdio>
int main() { std::fputs(best_variant(), stdout); }
#endif
