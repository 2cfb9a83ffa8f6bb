/* Gradient recovery: sums of cell gradients at the vertices. */
#include "simplex.h"

INLINE void add_gradients_in(const int d, int64_t n, const int32_t *cells, const double *x,
                             const double *nodal, const int width, double *out) {
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells + (d + 1) * c;
    double slopes[3][4], determinant = 0;
    double edges[12] = {0}; /* The cell moved to the origin, where unit vectors are exact. */
    for (int i = 1; i <= d; i++)
      for (int a = 0; a < d; a++)
        edges[d * i + a] = x[(int64_t)d * cell[i] + a] - x[(int64_t)d * cell[0] + a];
    for (int a = 0; a < d; a++) {
      const double unit[3] = {a == 0, a == 1, a == 2};
      determinant = barycentric(d, (const int32_t[]){0, 1, 2, 3}, edges, unit, slopes[a]);
    }
    const double sign = copysign(1 / FACTORIAL(d), determinant);
    for (int k = 0; k < width; k++)
      for (int a = 0; a < d; a++) {
        const double first = nodal[(int64_t)width * cell[0] + k];
        double sum = 0;
        for (int i = 1; i <= d; i++) sum += slopes[a][i] * (nodal[(int64_t)width * cell[i] + k] - first);
        for (int i = 0; i <= d; i++) out[((int64_t)width * cell[i] + k) * d + a] += sign * sum;
      }
  }
}

/* Adds the integral of a P1 field's gradient over each cell to each of the cell's vertices. */
EXPORT void add_gradients(int d, int64_t n, int32_t *cells, double *x, double *nodal, int width,
                          double *out) {
  BY_DIMENSION(add_gradients_in, n, cells, x, nodal, width, out);
}

INLINE void add_masses_in(const int d, int64_t n, const int32_t *cells, const double *volumes,
                          const double *restrict nodal, int64_t width, double *restrict out) {
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells + (d + 1) * c;
    const double scale = volumes[c] / (d + 2);
    for (int k = 0; scale != 0 && k < width; k++) {
      double sum = 0;
      for (int i = 0; i <= d; i++) sum += nodal[width * cell[i] + k];
      for (int i = 0; i <= d; i++) out[width * cell[i] + k] += scale * (sum + nodal[width * cell[i] + k]);
    }
  }
}

/* Adds d + 1 times the P1 mass matrix of cells with these volumes, applied to a nodal field. */
EXPORT void add_masses(int d, int64_t n, int32_t *cells, double *volumes, double *nodal, int width,
                       double *out) {
  BY_DIMENSION(add_masses_in, n, cells, volumes, nodal, width, out);
}
