/* Hermite interpolation from the values and the gradients at a cell's corners. */
#include "simplex.h"

/* A corner with less weight than this is not on the point's edge or facet. */
#define NO_WEIGHT 1e-9

INLINE void hermite_in(const int d, int width, int64_t n, const int32_t *corners,
                       const double *weights, const double *x, int fields, const double *values,
                       const double *gradients, double cubic, double *out) {
  for (int64_t k = 0; k < n; k++, corners += width, weights += width)
    for (int f = 0; f < fields; f++) {
      const double first = values[(int64_t)fields * corners[0] + f];
      double linear = 0, curved = 0, low = INFINITY, high = -INFINITY;
      int is_outside = 0;
      for (int i = 0; i < width; i++) {
        const int64_t at = (int64_t)fields * corners[i] + f;
        linear += weights[i] * (values[at] - first);
        for (int j = 0; j < width; j++) {
          if (j == i) continue;
          double miss = values[at] - values[(int64_t)fields * corners[j] + f];
          for (int a = 0; a < d; a++)
            miss += gradients[d * at + a] * (x[(int64_t)d * corners[j] + a] - x[(int64_t)d * corners[i] + a]);
          curved += weights[i] * weights[j] * (1 + cubic * (weights[i] - weights[j])) / 2 * miss;
        }
        if (fabs(weights[i]) < NO_WEIGHT) continue;
        is_outside |= weights[i] < 0;
        low = values[at] < low ? values[at] : low;
        high = values[at] > high ? values[at] : high;
      }
      linear += first;
      const double least = is_outside && linear < low ? linear : low;
      const double most = is_outside && linear > high ? linear : high;
      const double value = isfinite(curved) ? linear + curved : linear;
      double *own = out + 3 * (fields * k + f);
      own[0] = value < least ? least : value > most ? most : value;
      own[1] = low, own[2] = high;
    }
}

/* For each of n points with these weights at the `width` corners of its cell, and for each field,
 * gives three numbers: the value, and the least and the greatest value at the corners that count.
 * The value is that of transfer/vertices.py, cut to that range. Outside the cell it may reach the
 * linear extrapolation. */
EXPORT void hermite(int d, int64_t n, int width, int32_t *corners, double *weights, double *x,
                    int fields, double *values, double *gradients, double cubic, double *out) {
  BY_DIMENSION(hermite_in, width, n, corners, weights, x, fields, values, gradients, cubic, out);
}
