/* What this processor and its operating system can run. */
#include "simplex.h"

/* The doubles in its widest vector register. */
EXPORT void find_lanes(int32_t *lanes) {
  *lanes = 2;
#if defined(__x86_64__)
  __builtin_cpu_init();
  *lanes = __builtin_cpu_supports("avx512f") ? 8 : __builtin_cpu_supports("avx2") ? 4 : 2;
#endif
}
