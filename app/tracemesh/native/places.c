/* Where the entries of element matrices go. */
#include "simplex.h"

/* For each pair of each cell's vertices, its place in its row of a `MatrixTable`. */
EXPORT void find_columns(int d, int64_t n, int32_t *cells, int32_t owned, int32_t *rows,
                         int32_t *columns, uint16_t *places) {
  for (const int32_t *cell = cells; cell < cells + (d + 1) * n; cell += d + 1)
    for (int i = 0; i <= d; i++)
      for (int j = 0; j <= d; j++) {
        const int is_own = cell[i] < owned && cell[j] < owned;
        const int32_t *row = columns + rows[(int64_t)cell[i] + (is_own ? 0 : owned)];
        uint16_t place = 0;
        while (row[place] != cell[j]) place++;
        *places++ = place;
      }
}
