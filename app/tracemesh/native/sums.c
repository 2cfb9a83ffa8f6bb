/* Weighted sums of the rows of arrays. SciPy's take several times as long on rows this narrow. */
#include "simplex.h"

/* The usual widths have a loop of their own, in which a row stays in registers. */
#define BY_WIDTH(name, ...)                                                          \
  (width == 1   ? name(1, 1, __VA_ARGS__) : width == 2 ? name(2, 2, __VA_ARGS__)     \
   : width == 3 ? name(3, 3, __VA_ARGS__) : width == 4 ? name(4, 4, __VA_ARGS__)     \
   : width == 9 ? name(9, 9, __VA_ARGS__) : name(1, width, __VA_ARGS__))

/* Takes `chunk` columns at a time. */
INLINE void gather_in(const int chunk, const int width, int64_t n, const int32_t *starts,
                      const int32_t *columns, const double *weights, const double *rows,
                      double *restrict out) {
  for (int64_t i = 0; i < n; i++)
    for (int first = 0; first < width; first += chunk) {
      double sum[9] = {0};
      for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
        __asm__(""); /* Vectors across so few entries would only be slower. */
        for (int a = 0; a < chunk; a++)
          sum[a] += weights[k] * rows[(int64_t)width * columns[k] + first + a];
      }
      for (int a = 0; a < chunk; a++) out[width * i + first + a] = sum[a];
    }
}

/* A CSR matrix times an array. */
EXPORT void gather(int64_t n, int32_t *starts, int32_t *columns, double *weights, double *rows,
                   int width, double *out) {
  BY_WIDTH(gather_in, n, starts, columns, weights, rows, out);
}
