/* Integrals over the intersections of simplices with the cells of a grid. */
#include "simplex.h"

/* A barycentric coordinate this close to zero is zero. */
#define NEGLIGIBLE 1e-13

/* Polynomials on a simplex, as sums of products of its barycentric coordinates. */
typedef struct {
  int d, degree, terms, fields, points;
  const int32_t *factors;       /* for each term, the coordinates that it multiplies */
  const double *rule, *weights; /* quadrature points in barycentric coordinates; weights of sum 1 */
  const double *old, *guess;    /* coefficients on the cell and on the simplex, by term and field */
  double to_cell[4][4];         /* the cell's coordinate i at the simplex's corner j */
  double *moments;              /* by term and field */
} integrand;

/* The corners of a part of the simplex, in the simplex's barycentric coordinates. */
typedef struct {
  double at[4][4];
} piece;

INLINE void integrate_in(const int d, const int degree, const integrand *f, const piece *part,
                         double volume) {
  const int fields = f->fields, terms = degree == 1 ? d + 1 : f->terms;
  double here[terms], there[terms];
  for (int q = 0; q < f->points; q++) {
    double mu[4] = {0}, lambda[4] = {0};
    for (int k = 0; k <= d; k++)
      for (int j = 0; j <= d; j++) mu[j] += f->rule[(d + 1) * q + k] * part->at[k][j];
    for (int i = 0; i <= d; i++)
      for (int j = 0; j <= d; j++) lambda[i] += f->to_cell[i][j] * mu[j];
    for (int t = 0; t < terms; t++) {
      here[t] = there[t] = 1;
      for (int m = 0; m < degree; m++) {
        const int i = degree == 1 ? t : f->factors[degree * t + m];
        here[t] *= mu[i], there[t] *= lambda[i];
      }
    }
    for (int k = 0; k < fields; k++) {
      double difference = 0;
      for (int t = 0; t < terms; t++)
        difference += there[t] * f->old[fields * t + k] - here[t] * f->guess[fields * t + k];
      difference *= volume * f->weights[q];
      for (int t = 0; t < terms; t++) f->moments[fields * t + k] += difference * here[t];
    }
  }
}

/* Integrates over what lies behind the cell's facets from `facet` on, and returns its volume.
 * `heights` has the cell's coordinates at the piece's corners. An edge that crosses a facet is
 * split there, which halves the piece, in any dimension. */
static double clip(const integrand *f, const piece *part, const piece *heights, int facet,
                   double volume) {
  const int d = f->d;
  for (; facet <= d; facet++) {
    int in = -1, out = -1;
    for (int k = 0; k <= d; k++) {
      if (heights->at[k][facet] > NEGLIGIBLE) in = k;
      if (heights->at[k][facet] < -NEGLIGIBLE) out = k;
    }
    if (out < 0) continue;
    if (in < 0) return 0;
    const double t = heights->at[in][facet] / (heights->at[in][facet] - heights->at[out][facet]);
    double covered = 0;
    for (int half = 0; half < 2; half++) {
      piece cut = *part, cut_heights = *heights;
      const int k = half ? in : out;
      for (int j = 0; j < 4; j++) {
        cut.at[k][j] = (1 - t) * part->at[in][j] + t * part->at[out][j];
        cut_heights.at[k][j] = (1 - t) * heights->at[in][j] + t * heights->at[out][j];
      }
      cut_heights.at[k][facet] = 0;
      covered += clip(f, &cut, &cut_heights, facet, volume * (half ? 1 - t : t));
    }
    return covered;
  }
  if (f->degree == 1) /* the usual case, with its loops unrolled */
    BY_DIMENSION(integrate_in, 1, f, part, volume);
  else
    integrate_in(d, f->degree, f, part, volume);
  return volume;
}

/* Integrates over a simplex's intersection with one cell, and returns the fraction covered. */
INLINE double intersect(const int d, integrand *f, const int32_t *cell, const double *x,
                        const double *corners) {
  piece whole = {{{1}, {0, 1}, {0, 0, 1}, {0, 0, 0, 1}}}, heights = {{{0}}};
  int reached = 0; /* a bit for each facet that has a corner behind it */
  for (int j = 0; j <= d; j++) {
    const double scale = 1 / barycentric(d, cell, x, corners + d * j, heights.at[j]);
    for (int i = 0; i <= d; i++) {
      f->to_cell[i][j] = heights.at[j][i] *= scale;
      reached |= (heights.at[j][i] > NEGLIGIBLE) << i;
    }
  }
  return reached == (2 << d) - 1 ? clip(f, &whole, &heights, 0, 1) : 0;
}

/* For each of n simplices, visits the cells that overlap it and are connected to its seed (a
 * global number) within this rank's `count` cells. It gives:
 *   moments  the means over the simplex of (old - guess) times each term, on those cells
 *   coverage the fraction of the simplex that they cover
 *   largest  the maxima of the rows of `extremes` over them
 *   lowest   the least of their global numbers, or -1 if there are none
 *   exits    pairs of a simplex and another rank's cell at which to go on. `exit_count` counts
 *            them all, even if there is room for fewer.
 * `visited` (filled with -1) and `queue` are work arrays with an entry for each cell. */
EXPORT void overlap(int d, int64_t n, double *corners, double *guess, int64_t *seeds,
                    int32_t *cells, int64_t *neighbours, int64_t first, int64_t count, double *x,
                    double *old, double *extremes, int degree, int terms, int fields,
                    int32_t *factors, int points, double *rule, double *weights, int64_t *visited,
                    int64_t *queue, double *moments, double *coverage, double *largest,
                    int64_t *lowest, int64_t *exits, int64_t room, int64_t *exit_count) {
  integrand f = {d, degree, terms, fields, points, factors, rule, weights};
  for (int64_t s = 0; s < n; s++) {
    const double *own = corners + (d + 1) * d * s;
    f.guess = guess + terms * fields * s, f.moments = moments + terms * fields * s;
    queue[0] = seeds[s] - first, visited[queue[0]] = s, lowest[s] = -1;
    for (int64_t head = 0, tail = 1; head < tail; head++) {
      const int64_t c = queue[head];
      const int32_t *cell = cells + (d + 1) * c;
      f.old = old + terms * fields * c;
      const double covered = BY_DIMENSION(intersect, &f, cell, x, own);
      if (!(covered > 0)) continue;
      coverage[s] += covered;
      if (lowest[s] < 0 || c + first < lowest[s]) lowest[s] = c + first;
      for (int k = 0; k < 2 * fields; k++)
        largest[2 * fields * s + k] = fmax(largest[2 * fields * s + k], extremes[2 * fields * c + k]);
      for (int i = 0; i <= d; i++) {
        const int64_t other = neighbours[(d + 1) * c + i], next = other - first;
        if (other < 0) continue;
        if (next < 0 || next >= count) {
          if (*exit_count < room) exits[2 * *exit_count] = s, exits[2 * *exit_count + 1] = other;
          ++*exit_count;
        } else if (visited[next] != s) {
          visited[next] = s, queue[tail++] = next;
        }
      }
    }
  }
}
