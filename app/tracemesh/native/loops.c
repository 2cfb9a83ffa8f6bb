/* Loops over simplices. The formulas that they run are FFCx kernels, stated in UFL.
 * Lines that start with EXPORT are read as the interface. Coordinates have d columns. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EXPORT
#define INLINE static inline __attribute__((always_inline))
#define BY_DIMENSION(name, ...) (d == 2 ? name(2, __VA_ARGS__) : name(3, __VA_ARGS__))

typedef void kernel_t(double *, const double *, const double *, const double *, const int *,
                      const uint8_t *, void *);

/* Barycentric coordinates of a point, each times the determinant that is returned. */
INLINE double barycentric(const int d, const int32_t *cell, const double *x, const double *point,
                          double *weights) {
  double e[3][3], r[3], determinant = 0;
  const double *origin = x + (int64_t)d * cell[0];
  for (int a = 0; a < d; a++) {
    r[a] = point[a] - origin[a];
    for (int i = 0; i < d; i++) e[i][a] = x[(int64_t)d * cell[i + 1] + a] - origin[a];
  }
  if (d == 2) {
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

INLINE void volumes_in(const int d, int64_t n, const int32_t *cells, const double *x, double *out) {
  double unused[4];
  for (int64_t c = 0; c < n; c++)
    out[c] = barycentric(d, cells + (d + 1) * c, x, x, unused) / (d == 2 ? 2 : 6);
}

EXPORT void volumes(int d, int64_t n, int32_t *cells, double *x, double *out) {
  BY_DIMENSION(volumes_in, n, cells, x, out);
}

/* Fills the barycentric coordinates and returns the least. */
INLINE double inside(const int d, const int32_t *cell, const double *x, const double *point,
                     double *weights) {
  const double scale = 1 / barycentric(d, cell, x, point, weights);
  double least = INFINITY;
  for (int i = 0; i <= d; i++) {
    weights[i] *= scale;
    least = weights[i] < least ? weights[i] : least;
  }
  return least;
}

INLINE void walk_in(const int d, int64_t n, const int32_t *cells, const int64_t *neighbours,
                    int64_t first, int64_t count, const double *x, const double *points,
                    int64_t *place, double *weights, int32_t *shortcut, double far,
                    int leave) {
  uint32_t random = 12345 + leave;
  for (int64_t k = 0; k < n; k++) {
    const double *point = points + d * k;
    double *w = weights + (d + 1) * k;
    int64_t c = place[k] - first, next = -1;
    if (c < 0 || c >= count) continue;
    const int32_t *start = cells + (d + 1) * c;
    double least = inside(d, start, x, point, w);
    if (least < -far) { /* Far to go: begin where a walk from an adjacent cell ended. */
      for (int i = 0; i <= d; i++) {
        const int64_t other = shortcut[start[i]];
        const double there = other < 0 ? least : inside(d, cells + (d + 1) * other, x, point, w);
        if (there > least) least = there, c = other;
      }
      least = inside(d, cells + (d + 1) * c, x, point, w);
    }
    int64_t best_cell = c;
    double best = least;
    /* A greedy walk can circle in a stretched mesh, so without progress it picks at random. */
    for (int idle = 0; least < -1e-12 * (1 + idle) && idle < 2000; idle++) {
      double steepest = 0;
      next = -1;
      for (int i = 0; i <= d; i++) {
        const int64_t other = neighbours[(d + 1) * c + i];
        if (w[i] >= -1e-12 || other < 0) continue;
        if (!leave && (other < first || other >= first + count)) continue;
        const double pull = idle < 8 ? -w[i] : 1 + ((random = 1664525 * random + 1013904223) >> 16);
        if (pull > steepest) steepest = pull, next = other;
      }
      if (next < first || next >= first + count) break;
      c = next - first, next = -1;
      least = inside(d, cells + (d + 1) * c, x, point, w);
      if (least > best) best = least, best_cell = c, idle = -1;
    }
    if (next < 0 && best > least) inside(d, cells + (d + 1) * (c = best_cell), x, point, w);
    place[k] = next < 0 ? c + first : next;
    for (int i = 0; i <= d; i++) shortcut[start[i]] = c;
  }
}

/* Walks each point from the cell in `place` (a global number) to the cell that holds it, to a
 * wall (neighbour -1), or, if `leave` is nonzero, to the first cell of another rank. A point that
 * starts on another rank is passed over. */
EXPORT void walk(int d, int64_t n, int32_t *cells, int64_t *neighbours, int64_t first,
                 int64_t count, double *x, double *points, int64_t *place, double *weights,
                 int32_t *shortcut, double far, int leave) {
  BY_DIMENSION(walk_in, n, cells, neighbours, first, count, x, points, place, weights, shortcut,
               far, leave);
}

EXPORT void run_points(uintptr_t kernel, int64_t n, double *in, int width, double *constants,
                       double *out, int size) {
  const double unused[12] = {0};
  for (int64_t k = 0; k < n; k++)
    ((kernel_t *)kernel)(out + size * k, in + width * k, constants, unused, 0, 0, 0);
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
                          int32_t owned, const int32_t *rows, const uint16_t *places, double *out) {
  const int m = d * (d + 1);
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells + (d + 1) * c;
    double A[144];
    memset(A, 0, m * m * sizeof(double));
    run_cell(d, kernel, c, cell, x, nodal, d, data, size, constants, A);
    for (int i = 0; i <= d; i++)
      if (slot[cell[i]] >= 0) constrain(d, A, i, projectors + d * d * slot[cell[i]]);
    for (int i = 0; i <= d; i++)
      for (int j = 0; j <= d; j++, places++) {
        const int32_t *row = rows + row_of(cell[i], cell[j], owned);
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
                       double *projectors, int32_t owned, int32_t *rows, uint16_t *places,
                       double *out) {
  BY_DIMENSION(add_matrix_in, kernel, n, cells, x, nodal, data, size, constants, slot, projectors,
               owned, rows, places, out);
}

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
    const double sign = copysign(d == 2 ? 1. / 2 : 1. / 6, determinant);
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
