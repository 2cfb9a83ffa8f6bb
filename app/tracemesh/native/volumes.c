/* The signed volumes of simplices. */
#include "simplex.h"

INLINE void volumes_in(const int d, int64_t n, const int32_t *cells, const double *x, double *out) {
  double unused[4];
  for (int64_t c = 0; c < n; c++)
    out[c] = barycentric(d, cells + (d + 1) * c, x, x, unused) / FACTORIAL(d);
}

EXPORT void volumes(int d, int64_t n, int32_t *cells, double *x, double *out) {
  BY_DIMENSION(volumes_in, n, cells, x, out);
}
