// What Python asks a library before it uses it.
#include "../cpu.h"

EXPORT int vector_bytes() { return VECTOR_BYTES; }

// The widest variant that this processor can run. Only the baseline library is asked.
EXPORT const char* best_variant() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  return avx512 ? "avx512" : "avx2";
#else
  return "baseline";
#endif
}
