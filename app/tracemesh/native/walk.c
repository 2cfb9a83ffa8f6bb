/* Point location, by walking from cell to cell across the facet that the point is behind. */
#include "simplex.h"

/* A barycentric coordinate this far below zero is round-off. */
#define ON_FACET 1e-12
/* Steps without progress after which a walk is taken to circle, and after which it gives up. */
#define GREEDY_STEPS 8
#define MAX_IDLE 2000

/* A linear congruential generator, so that every run takes the same steps. */
INLINE uint32_t next_random(uint32_t *state) {
  *state = 1664525 * *state + 1013904223;
  return *state >> 16;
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
    for (int idle = 0; least < -ON_FACET * (1 + idle) && idle < MAX_IDLE; idle++) {
      double steepest = 0;
      next = -1;
      for (int i = 0; i <= d; i++) {
        const int64_t other = neighbours[(d + 1) * c + i];
        if (w[i] >= -ON_FACET || other < 0) continue;
        if (!leave && (other < first || other >= first + count)) continue;
        const double pull = idle < GREEDY_STEPS ? -w[i] : 1 + next_random(&random);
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
