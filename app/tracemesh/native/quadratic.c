/* Quadratic interpolation from the values and the gradients at a cell's corners. */
#include "simplex.h"

/* A corner with less weight than this is not on the point's edge or facet. */
#define NO_WEIGHT 1e-9

/* For each of n points with these weights at the corners of its cell, and for each field, gives
 * three numbers: the value, and the least and the greatest value at the corners that count. The
 * value is Σ w (u + g·(p - x) / 2), cut to that range or, if it lies outside, to the linear one. */
EXPORT void quadratic(int d, int64_t n, int width, int32_t *corners, double *weights, double *x,
                      int fields, double *values, double *gradients, double *out) {
  for (int64_t k = 0; k < n; k++, corners += width, weights += width) {
    double arms[8][3], point[3] = {0};
    for (int i = 0; i < width; i++)
      for (int a = 0; a < d; a++) {
        arms[i][a] = x[(int64_t)d * corners[0] + a] - x[(int64_t)d * corners[i] + a];
        point[a] -= weights[i] * arms[i][a];
      }
    for (int f = 0; f < fields; f++, out += 3) {
      const double first = values[(int64_t)fields * corners[0] + f];
      double linear = 0, curved = 0, low = INFINITY, high = -INFINITY;
      for (int i = 0; i < width; i++) {
        const int64_t at = (int64_t)fields * corners[i] + f;
        linear += weights[i] * (values[at] - first);
        for (int a = 0; a < d; a++)
          curved += weights[i] * gradients[d * at + a] * (point[a] + arms[i][a]) / 2;
        if (fabs(weights[i]) < NO_WEIGHT) continue;
        low = values[at] < low ? values[at] : low;
        high = values[at] > high ? values[at] : high;
      }
      linear += first;
      const double least = linear < low ? linear : low, most = linear > high ? linear : high;
      const double value = isfinite(curved) ? linear + curved : linear;
      out[0] = value < least ? least : value > most ? most : value;
      out[1] = low, out[2] = high;
    }
  }
}
