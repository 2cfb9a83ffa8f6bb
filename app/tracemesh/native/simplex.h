/* What all loops share. Coordinates have d columns, and a cell is d + 1 node numbers.
 * Lines that start with EXPORT are read as the interface, with their parameters' names. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EXPORT
#define INLINE static inline __attribute__((always_inline))
/* Each loop is compiled once for each dimension, so that its inner loops are unrolled. */
#define BY_DIMENSION(name, ...) \
  (d == 1 ? name(1, __VA_ARGS__) : d == 2 ? name(2, __VA_ARGS__) : name(3, __VA_ARGS__))
/* A simplex's determinant over its volume. */
#define FACTORIAL(d) (d == 3 ? 6. : d)

/* Barycentric coordinates of a point, each times the determinant that is returned. */
INLINE double barycentric(const int d, const int32_t *cell, const double *x, const double *point,
                          double *weights) {
  double e[3][3], r[3], determinant = 0;
  const double *origin = x + (int64_t)d * cell[0];
  for (int a = 0; a < d; a++) {
    r[a] = point[a] - origin[a];
    for (int i = 0; i < d; i++) e[i][a] = x[(int64_t)d * cell[i + 1] + a] - origin[a];
  }
  if (d == 1) {
    determinant = e[0][0];
    weights[1] = r[0];
  } else if (d == 2) {
    determinant = e[0][0] * e[1][1] - e[0][1] * e[1][0];
    weights[1] = r[0] * e[1][1] - r[1] * e[1][0];
    weights[2] = e[0][0] * r[1] - e[0][1] * r[0];
  } else {
    for (int i = 0; i < 3; i++) {
      const double *u = e[(i + 1) % 3], *v = e[(i + 2) % 3];
      const double n[3] = {u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2],
                           u[0] * v[1] - u[1] * v[0]};
      weights[i + 1] = n[0] * r[0] + n[1] * r[1] + n[2] * r[2];
      if (i == 0) determinant = n[0] * e[0][0] + n[1] * e[0][1] + n[2] * e[0][2];
    }
  }
  weights[0] = determinant;
  for (int i = 1; i <= d; i++) weights[0] -= weights[i];
  return determinant;
}
