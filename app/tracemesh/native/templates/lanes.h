/* Arithmetic on several cells at once, one in each lane of a vector register.
 * Every operation rounds as IEEE 754 says and none is fused, so all widths give the same bits. */
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#define BY_LANE(f) ((lanes){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)})
#elif defined(__AVX2__)
#define LANES 4
#define BY_LANE(f) ((lanes){f(0), f(1), f(2), f(3)})
#else
#define LANES 2
#define BY_LANE(f) ((lanes){f(0), f(1)})
#endif

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++)

INLINE lanes all(double value) { return value - (lanes){0}; }
INLINE lanes choose(mask which, lanes a, lanes b) {
  return (lanes)((which & (mask)a) | (~which & (mask)b));
}
INLINE lanes magnitude(lanes a) { return (lanes)((mask)a & INT64_MAX); }
INLINE lanes least(lanes a, lanes b) { return choose((a < b) | (b != b), a, b); }
INLINE lanes greatest(lanes a, lanes b) { return choose((a > b) | (b != b), a, b); }
INLINE int in_all_lanes(mask which) {
  int64_t every = -1;
  EACH_LANE every &= which[l];
  return every != 0;
}
INLINE lanes root(lanes a) {
  lanes result;
  for (int l = 0; l < LANES; l++) result[l] = sqrt(a[l]);
  return result;
}

/* The C library's functions, lane by lane. */
static __attribute__((noinline, unused)) lanes each(double (*function)(double), lanes a) {
  for (int l = 0; l < LANES; l++) a[l] = function(a[l]);
  return a;
}
static __attribute__((noinline, unused)) lanes each_pair(double (*function)(double, double),
                                                         lanes a, lanes b) {
  for (int l = 0; l < LANES; l++) a[l] = function(a[l], b[l]);
  return a;
}
static inline double bessel_j(double order, double a) { return jn((int)order, a); }
static inline double bessel_y(double order, double a) { return yn((int)order, a); }

/* ln 2 in two parts, of which the first times any exponent is exact. */
#define LN2_HIGH 0x1.62e42ffp-1
#define LN2_LOW (-0x1.718432a1b0e26p-35)
/* Adding this to a number rounds it, and leaves the integer in the last bits of the sum. */
#define ROUNDING 0x1.8p52

/* With a = 2^k m and m near 1, ln a = k ln 2 + 2 atanh((m - 1)/(m + 1)). */
static inline lanes logarithm(lanes a) {
  const bits shifted = (bits)a + ((bits)all(1) - (bits)all(0.7071067811865476));
  const bits biased = shifted >> 52;
  const lanes k = (lanes)(biased + (bits)all(ROUNDING)) - (ROUNDING + 1023);
  const lanes m = (lanes)((bits)a - ((biased - 1023) << 52));
  const lanes s = (m - 1) / (m + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
  const lanes series = (2. / 3 + 2. / 5 * z) + z2 * (2. / 7 + 2. / 9 * z) +
                       z4 * ((2. / 11 + 2. / 13 * z) + z2 * (2. / 15 + 2. / 17 * z) +
                             z4 * (2. / 19 + 2. / 21 * z));
  const lanes result = k * LN2_HIGH + (2 * s + (s * z * series + k * LN2_LOW));
  const mask is_normal = (a >= 0x1p-1022) & (a < INFINITY);
  return in_all_lanes(is_normal) ? result : choose(is_normal, result, each(log, a));
}

/* With a = k ln 2 + r, exp a = 2^k exp r, where Taylor's series is short. */
static inline lanes exponential(lanes a) {
  const lanes rounded = a * 1.4426950408889634 + ROUNDING, k = rounded - ROUNDING;
  const lanes r = (a - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
  const lanes low = (1. / 2 + 1. / 6 * r) + r2 * (1. / 24 + 1. / 120 * r);
  const lanes middle = (1. / 720 + 1. / 5040 * r) + r2 * (1. / 40320 + 1. / 362880 * r);
  const lanes high = (1. / 3628800 + 1. / 39916800 * r) + r2 * (1. / 479001600 + 1. / 6227020800 * r);
  const lanes series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  const lanes result = series * (lanes)(((bits)rounded + 1023) << 52);
  const mask is_normal = magnitude(a) < 700;
  return in_all_lanes(is_normal) ? result : choose(is_normal, result, each(exp, a));
}

/* Takes ln a as well, which the powers of one base share. */
static inline lanes power(lanes a, lanes b, lanes ln_a) {
  const lanes result = exponential(b * ln_a);
  const mask is_plain = (a > 0) & (a < INFINITY);
  return in_all_lanes(is_plain) ? result : choose(is_plain, result, each_pair(pow, a, b));
}
