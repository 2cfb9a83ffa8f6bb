/* Runs FFCx kernels over points and cells, and adds their results into vectors and matrices. */
#include "simplex.h"

typedef void kernel_t(double *, const double *, const double *, const double *, const int *,
                      const uint8_t *, void *);

EXPORT void run_points(uintptr_t kernel, int64_t n, double *rows, int width, double *constants,
                       double *out, int size) {
  const double unused[12] = {0};
  for (int64_t k = 0; k < n; k++)
    ((kernel_t *)kernel)(out + size * k, rows + width * k, constants, unused, 0, 0, 0);
}

/* Runs a kernel whose coefficients are a P1 field and a DG0 field, in that order. */
INLINE void run_cell(const int d, uintptr_t kernel, int64_t c, const int32_t *cell, const double *x,
                     const double *nodal, const int width, const double *data, int size,
                     const double *constants, double *out) {
  double corners[12] = {0}, w[128];
  for (int i = 0; i <= d; i++) {
    for (int a = 0; a < d; a++) corners[3 * i + a] = x[(int64_t)d * cell[i] + a];
    for (int a = 0; a < width; a++) w[width * i + a] = nodal[(int64_t)width * cell[i] + a];
  }
  memcpy(w + width * (d + 1), data + size * c, size * sizeof(double));
  ((kernel_t *)kernel)(out, w, constants, corners, 0, 0, 0);
}

INLINE void run_cells_in(const int d, uintptr_t kernel, int64_t n, const int32_t *cells,
                         const double *x, const double *nodal, const int width, const double *data,
                         int size, const double *constants, double *out, int out_size) {
  for (int64_t c = 0; c < n; c++)
    run_cell(d, kernel, c, cells + (d + 1) * c, x, nodal, width, data, size, constants,
             out + out_size * c);
}

EXPORT void run_cells(int d, uintptr_t kernel, int64_t n, int32_t *cells, double *x, double *nodal,
                      int width, double *data, int size, double *constants, double *out,
                      int out_size) {
  if (width == d)
    BY_DIMENSION(run_cells_in, kernel, n, cells, x, nodal, d, data, size, constants, out, out_size);
  else
    BY_DIMENSION(run_cells_in, kernel, n, cells, x, nodal, width, data, size, constants, out,
                 out_size);
}

INLINE void add_vector_in(const int d, uintptr_t kernel, int64_t n, const int32_t *cells,
                          const double *x, const double *nodal, const double *data, int size,
                          const double *constants, double *out) {
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells + (d + 1) * c;
    double b[12] = {0};
    run_cell(d, kernel, c, cell, x, nodal, d, data, size, constants, b);
    for (int i = 0; i <= d; i++)
      for (int a = 0; a < d; a++) out[(int64_t)d * cell[i] + a] += b[d * i + a];
  }
}

EXPORT void add_vector(int d, uintptr_t kernel, int64_t n, int32_t *cells, double *x, double *nodal,
                       double *data, int size, double *constants, double *out) {
  BY_DIMENSION(add_vector_in, kernel, n, cells, x, nodal, data, size, constants, out);
}

/* The row of the table that holds the pair (i, j). Pairs of owned vertices come first. */
INLINE int64_t row_of(int32_t i, int32_t j, int32_t owned) {
  return i < owned && j < owned ? i : (int64_t)owned + i;
}

/* For each pair of each cell's vertices, its place in its row of the table. */
EXPORT void find_columns(int d, int64_t n, int32_t *cells, int32_t owned, int32_t *rows,
                         int32_t *columns, uint16_t *places) {
  for (const int32_t *cell = cells; cell < cells + (d + 1) * n; cell += d + 1)
    for (int i = 0; i <= d; i++)
      for (int j = 0; j <= d; j++) {
        const int32_t *row = columns + rows[row_of(cell[i], cell[j], owned)];
        uint16_t place = 0;
        while (row[place] != cell[j]) place++;
        *places++ = place;
      }
}

/* A <- Q A Q + s (I - Q) at local vertex i, where Q projects onto its free directions. */
INLINE void constrain(const int d, double *A, int i, const double *Q) {
  const int m = d * (d + 1);
  double s = 0;
  for (int a = 0; a < d; a++) s += A[(d * i + a) * (m + 1)] / d;
  for (int side = 0; side < 2; side++) {
    const int along = side ? m : 1, across = side ? 1 : m;
    for (int k = 0; k < m; k++) {
      double *v = A + k * across + d * i * along, projected[3] = {0};
      for (int a = 0; a < d; a++)
        for (int b = 0; b < d; b++) projected[a] += Q[d * a + b] * v[b * along];
      for (int a = 0; a < d; a++) v[a * along] = projected[a];
    }
  }
  for (int a = 0; a < d; a++)
    for (int b = 0; b < d; b++) A[(d * i + a) * m + d * i + b] += fabs(s) * ((a == b) - Q[d * a + b]);
}

INLINE void add_matrix_in(const int d, uintptr_t kernel, int64_t n, const int32_t *cells,
                          const double *x, const double *nodal, const double *data, int size,
                          const double *constants, const int32_t *slot, const double *projectors,
                          const int32_t *numbering, int32_t owned, const int32_t *rows,
                          const uint16_t *places, double *out) {
  const int m = d * (d + 1);
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells + (d + 1) * c, *numbers = numbering + (d + 1) * c;
    double A[144];
    memset(A, 0, m * m * sizeof(double));
    run_cell(d, kernel, c, cell, x, nodal, d, data, size, constants, A);
    for (int i = 0; i <= d; i++)
      if (slot[cell[i]] >= 0) constrain(d, A, i, projectors + d * d * slot[cell[i]]);
    for (int i = 0; i <= d; i++)
      for (int j = 0; j <= d; j++, places++) {
        const int32_t *row = rows + row_of(numbers[i], numbers[j], owned);
        const int64_t begin = row[0], length = row[1] - begin;
        for (int a = 0; a < d; a++)
          for (int b = 0; b < d; b++)
            out[d * (d * begin + a * length + *places) + b] += A[(d * i + a) * m + d * j + b];
      }
  }
}

/* Adds into the values of a CSR matrix that has a full d x d block for each pair of vertices. */
EXPORT void add_matrix(int d, uintptr_t kernel, int64_t n, int32_t *cells, double *x, double *nodal,
                       double *data, int size, double *constants, int32_t *slot,
                       double *projectors, int32_t *numbering, int32_t owned, int32_t *rows,
                       uint16_t *places, double *out) {
  BY_DIMENSION(add_matrix_in, kernel, n, cells, x, nodal, data, size, constants, slot, projectors,
               numbering, owned, rows, places, out);
}
