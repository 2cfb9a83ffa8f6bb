/* The loop round a generated formula. The generated file defines, before it includes this one:
 *   DIM, ARGUMENTS    the dimension; 0 for values, 1 for a vector and 2 for a matrix
 *   SHARED, OUTPUTS   how many numbers all cells share, and how many results each has
 * and after it, the functions `prepare` and `evaluate`. */
#include "lanes.h"

/* The cells in the lanes, and their nodes. A batch at the end repeats the last cell. */
typedef struct {
  int64_t rows[LANES];
  const int32_t *cells;
  const double *x, *nodal, *data;
} batch;

INLINE lanes at_cell(const batch *b, int width, int column) {
#define OF_CELL(l) b->data[width * b->rows[l] + column]
  return BY_LANE(OF_CELL);
}

INLINE lanes at_corner(const batch *b, const double *array, int corner, int width, int column) {
#define OF_CORNER(l) array[(int64_t)width * b->cells[(DIM + 1) * b->rows[l] + corner] + column]
  return BY_LANE(OF_CORNER);
}

INLINE void prepare(const double *constants, lanes *shared);
INLINE void evaluate(const batch *b, const lanes *shared, lanes *out);

/* See `MatrixTable`. */
typedef struct {
  const int32_t *numbering, *rows, *slot;
  const uint16_t *places;
  const double *projectors;
  int32_t owned;
} table;

#define EACH_AXIS(a) _Pragma("GCC unroll 3") for (int a = 0; a < DIM; a++)
#define EACH_CORNER(i) _Pragma("GCC unroll 4") for (int i = 0; i <= DIM; i++)
#define SIDE (DIM * (DIM + 1))
/* An entry of the element matrix in lane l. */
#define ENTRY(row, column) A[(row) * SIDE + (column)][l]

/* A <- Q A Q + s (I - Q) at local vertex i, where Q projects onto its free directions. */
static __attribute__((noinline, unused)) void constrain(double (*A)[LANES], int l, int i,
                                                        const double *restrict Q) {
  double s = 0;
  for (int a = 0; a < DIM; a++) s += ENTRY(DIM * i + a, DIM * i + a) / DIM;
  _Pragma("GCC unroll 2") for (int side = 0; side < 2; side++) {
    const int along = side ? SIDE : 1, across = side ? 1 : SIDE;
    for (int k = 0; k < SIDE; k++) {
      double *v = A[k * across + DIM * i * along] + l, projected[DIM] = {0};
      EACH_AXIS(a) EACH_AXIS(b) projected[a] += Q[DIM * a + b] * v[LANES * b * along];
      EACH_AXIS(a) v[LANES * a * along] = projected[a];
    }
  }
  EACH_AXIS(a) EACH_AXIS(b) ENTRY(DIM * i + a, DIM * i + b) += fabs(s) * ((a == b) - Q[DIM * a + b]);
}

/* Adds into the values of a CSR matrix that has a full block for each pair of vertices. */
INLINE void add_to_matrix(double (*A)[LANES], int l, int64_t c, const int32_t *cell,
                          const table *t, double *restrict out) {
  const int32_t *numbers = t->numbering + (DIM + 1) * c;
  const uint16_t *place = t->places + (DIM + 1) * (DIM + 1) * c;
  for (int i = 0; i <= DIM; i++)
    if (t->slot[cell[i]] >= 0) constrain(A, l, i, t->projectors + DIM * DIM * t->slot[cell[i]]);
  /* All places are found first: a load that follows a store may have to wait for its address. */
  double *blocks[DIM + 1][DIM + 1];
  int64_t lengths[DIM + 1][DIM + 1];
  EACH_CORNER(i) EACH_CORNER(j) {
    const int is_own = (numbers[i] < t->owned) & (numbers[j] < t->owned);
    const int32_t *row = t->rows + numbers[i] + (is_own ? 0 : t->owned);
    blocks[i][j] = out + DIM * (DIM * (int64_t)row[0] + place[(DIM + 1) * i + j]);
    lengths[i][j] = DIM * (row[1] - row[0]);
  }
  for (int i = 0; i <= DIM; i++) EACH_CORNER(j) EACH_AXIS(a) EACH_AXIS(b)
    blocks[i][j][a * lengths[i][j] + b] += ENTRY(DIM * i + a, DIM * j + b);
}

void run(int64_t n, const int32_t *cells, const double *x, const double *nodal, const double *data,
         const double *constants, const table *t, double *restrict out) {
  lanes shared[SHARED + 1];
  union {
    lanes together[OUTPUTS];
    double apart[OUTPUTS][LANES];
  } results;
  batch b = {.cells = cells, .x = x, .nodal = nodal, .data = data};
  prepare(constants, shared);
  for (int64_t first = 0; first < n; first += LANES) {
    EACH_LANE b.rows[l] = first + l < n ? first + l : n - 1;
    evaluate(&b, shared, results.together);
    for (int l = 0; l < LANES && first + l < n; l++) {
      const int64_t c = first + l;
#if ARGUMENTS == 0
      _Pragma("GCC unroll 10") for (int k = 0; k < OUTPUTS; k++)
        out[OUTPUTS * c + k] = results.apart[k][l];
#elif ARGUMENTS == 1
      double *corners[DIM + 1];
      EACH_CORNER(i) corners[i] = out + (int64_t)DIM * cells[(DIM + 1) * c + i];
      EACH_CORNER(i) EACH_AXIS(a) corners[i][a] += results.apart[DIM * i + a][l];
#else
      add_to_matrix(results.apart, l, c, cells + (DIM + 1) * c, t, out);
#endif
    }
  }
}
