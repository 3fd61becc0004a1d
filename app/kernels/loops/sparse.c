/* Sparse loops for LANES species at once. Vectors are (nodes, LANES).

   A sparse product waits on its indices and on each sum, not on arithmetic, so four species cost
   little more than one. */
#include "vectors.h"

typedef struct {
    int64_t count;
    int32_t *starts, *columns;
    float *values; /* (entries, LANES) in a triangle, and (entries) in an interpolation */
} Rows;

/* out = b - A x, or A x if b is NULL. */
void product(
    int64_t count, const int32_t *starts, const int32_t *columns, const double *values,
    const double *b, const double *x, double *out
) {
    for (int64_t i = 0; i < count; i++) {
        lanes sum = {0};
        for (int64_t k = starts[i]; k < starts[i + 1]; k++)
            sum += AT(values, k) * AT(x, columns[k]);
        if (b) sum = AT(b, i) - sum;
        AT(out, i) = sum;
    }
}

INLINE lanes less_row(lanes left, const Rows *rows, int64_t i, const double *x) {
    for (int64_t k = rows->starts[i]; k < rows->starts[i + 1]; k++)
        left -= single(rows->values, k) * AT(x, rows->columns[k]);
    return left;
}

/* A Gauss-Seidel sweep from zero over some rows, which are multiplied by `inverse` already. */
void relax_forward(
    const Rows *lower, const double *inverse, const int32_t *order, int64_t count, const double *b,
    double *x
) {
    const Rows rows = *lower;
    for (const int32_t *i = order; i < order + count; i++)
        AT(x, *i) = less_row(AT(b, *i) * AT(inverse, *i), &rows, *i, x);
}

/* Entries run backwards too, so that memory streams one way and the newest value comes last. */
void relax_backward(
    const Rows *lower, const Rows *upper, const double *inverse, const int32_t *order,
    int64_t count, const double *b, double *x
) {
    const Rows sides[2] = {*lower, *upper};
    while (count--) {
        const int64_t i = order[count];
        lanes sums[2] = {AT(b, i) * AT(inverse, i)};
#pragma GCC unroll 2
        for (int n = 0; n < 2; n++)
            for (int64_t k = sides[n].starts[i + 1] - 1; k >= sides[n].starts[i]; k--)
                sums[n] -= single(sides[n].values, k) * AT(x, sides[n].columns[k]);
        AT(x, i) = sums[0] + sums[1];
    }
}

/* Adds up the residual after relax_forward, which has balanced all but the upper triangle. */
void coarsen(
    const Rows *upper, const double *diagonal, const Rows *interpolation, const double *x,
    double *coarse
) {
    const Rows rows = *upper, p = *interpolation;
    for (int64_t i = 0; i < rows.count; i++) {
        lanes left = less_row((lanes){0}, &rows, i, x) * AT(diagonal, i);
        for (int64_t k = p.starts[i]; k < p.starts[i + 1]; k++)
            AT(coarse, p.columns[k]) += (double)p.values[k] * left;
    }
}

void prolong(const Rows *interpolation, const double *coarse, double *x) {
    const Rows p = *interpolation;
    for (int64_t i = 0; i < p.count; i++) {
        lanes sum = AT(x, i);
        for (int64_t k = p.starts[i]; k < p.starts[i + 1]; k++)
            sum += (double)p.values[k] * AT(coarse, p.columns[k]);
        AT(x, i) = sum;
    }
}

/* x[i] = scales[n] b[i] - (row n) x for each i = order[n] in turn. Rows have even lengths. */
void substitute(
    const Rows *triangle, const int64_t *order, const double *scales, const double *b, double *x
) {
    const Rows rows = *triangle;
    for (int64_t n = 0; n < rows.count; n++) {
        lanes even = AT(scales, n) * AT(b, order[n]), odd = {0};
        for (int64_t k = rows.starts[n]; k < rows.starts[n + 1]; k += 2) {
            even -= single(rows.values, k) * AT(x, rows.columns[k]);
            odd -= single(rows.values, k + 1) * AT(x, rows.columns[k + 1]);
        }
        AT(x, order[n]) = even + odd;
    }
}

/* Sums of squares of z: as it is, and over min(1, floor + slope |x|). */
void sizes(
    int64_t count, const double *z, const double *x, double floor, double slope, double *out
) {
    double plain[LANES] = {0}, weighed[LANES] = {0};
    for (int64_t i = 0; i < LANES * count; i += LANES)
#pragma omp simd
        for (int l = 0; l < LANES; l++) {
            double scale = floor + slope * __builtin_fabs(x[i + l]),
                   share = z[i + l] / (scale < 1 ? scale : 1);
            plain[l] += z[i + l] * z[i + l], weighed[l] += share * share;
        }
    memcpy(out, plain, sizeof plain), memcpy(out + LANES, weighed, sizeof weighed);
}

/* One lane of `out` becomes the sum of `terms` (count, entries), each times its factor. */
void weave(
    int64_t entries, const double *terms, int64_t count, const double *factors, int64_t width,
    double *out
) {
    for (int64_t j = 0; j < entries; j++) {
        double sum = terms[j];
        for (int64_t k = 1; k < count; k++) sum += factors[k] * terms[k * entries + j];
        out[width * j] = sum;
    }
}

void scale(int64_t count, const double *scales, const double *x, double *out) {
    for (int64_t i = 0; i < count; i++) AT(out, i) = AT(scales, 0) * AT(x, i);
}

/* out = scale times one lane of x. Returns whether any is negative. */
int64_t unweave(int64_t count, const double *x, double scale, double *out) {
    int64_t negative = 0;
    for (int64_t i = 0; i < count; i++) out[i] = scale * x[LANES * i], negative |= x[LANES * i] < 0;
    return negative;
}

/* The largest magnitude, minus the least on `free` nodes, and the largest change. */
void extremes(
    int64_t count, const double *new, const double *old, const uint8_t *free, double *out
) {
    int64_t high = 0, low = magnitude(__builtin_inf()), change = 0, none = low;
#pragma omp simd reduction(max : high, change) reduction(min : low)
    for (int64_t i = 0; i < count; i++) {
        high = most(high, magnitude(new[i])), change = most(change, magnitude(new[i] - old[i]));
        low = least(low, free[i] ? magnitude(new[i]) : none);
    }
    out[0] = real(high), out[1] = -real(low), out[2] = real(change);
}
