/* A least-squares fit in the span of past solutions. `basis` is (nodes, SPAN, LANES). */
#include "vectors.h"

#define SPAN 18 /* directions */
#define KEPT 12 /* of those, that survive a compression */
#define PAIR (WIDTH / LANES) /* directions in a register */

INLINE nodes repeated(const double *p) {
#if PAIR == 2
    return (nodes){p[0], p[1], p[2], p[3], p[0], p[1], p[2], p[3]};
#else
    return NODES(p);
#endif
}

/* With B the sampled rows of A Q over their diagonal: B^T B, and B^T b as a last column. */
void normal_equations(
    const int32_t *starts, const int32_t *columns, const int64_t *diagonal, const double *values,
    const int64_t *sample, int64_t samples, const double *basis, int64_t count, const double *b,
    double *system
) {
    for (const int64_t *i = sample; i < sample + samples; i++) {
        lanes weight = 1 / AT(values, diagonal[*i]), row[SPAN];
        nodes sums[SPAN / PAIR] = {0};
        for (int64_t k = starts[*i]; k < starts[*i + 1]; k++)
#pragma GCC unroll 18
            for (int m = 0; m < SPAN / PAIR; m++)
                sums[m] += repeated(values + LANES * k) *
                           NODES(basis + SPAN * LANES * (int64_t)columns[k] + WIDTH * m);
        memcpy(row, sums, sizeof row);
        for (int m = 0; m < count; m++) {
            row[m] *= weight;
            AT(system, (SPAN + 1) * m + SPAN) += row[m] * weight * AT(b, *i);
            for (int n = 0; n <= m; n++) AT(system, (SPAN + 1) * m + n) += row[m] * row[n];
        }
    }
    for (int m = 0; m < count; m++)
        for (int n = 0; n < m; n++) AT(system, (SPAN + 1) * n + m) = AT(system, (SPAN + 1) * m + n);
}

/* By elimination. A direction that the others already span is left out. */
void least_squares(const double *system, int64_t count, double *result) {
    for (int lane = 0; lane < LANES; lane++) {
        double matrix[SPAN][SPAN + 1], x[SPAN] = {0};
        int used[SPAN];
        for (int k = 0; k < SPAN * (SPAN + 1); k++)
            matrix[k / (SPAN + 1)][k % (SPAN + 1)] = system[LANES * k + lane];
        for (int k = 0; k < count; k++) {
            double size = system[LANES * (SPAN + 2) * k + lane];
            used[k] = size > 0 && matrix[k][k] > 1e-10 * size;
            for (int i = k + 1; used[k] && i < count; i++)
                for (int j = i; j <= SPAN; j++)
                    matrix[i][j] -= matrix[k][i] / matrix[k][k] * matrix[k][j];
        }
        for (int k = count - 1; k >= 0; k--) {
            for (int j = k + 1; j < count; j++) matrix[k][SPAN] -= matrix[k][j] * x[j];
            x[k] = used[k] ? matrix[k][SPAN] / matrix[k][k] : 0;
        }
        for (int k = 0; k < SPAN; k++) result[LANES * k + lane] = x[k];
    }
}

void expand(
    int64_t size, const double *basis, int64_t count, const double *coordinates, double *x
) {
    for (int64_t i = 0; i < size; i++) {
        lanes sum = {0};
        for (int m = 0; m < count; m++) sum += AT(basis, SPAN * i + m) * AT(coordinates, m);
        AT(x, i) = sum;
    }
}

/* Adds the correction to x and, times `scales`, makes it the basis' column `place`. */
void append(
    int64_t size, double *basis, int64_t place, const double *correction, const double *scales,
    double *x
) {
    for (int64_t i = 0; i < size; i++)
        AT(basis, SPAN * i + place) = AT(correction, i) * AT(scales, 0),
                             AT(x, i) += AT(correction, i);
}

/* The first KEPT columns become the basis times `turn`, which is (SPAN, KEPT, LANES). */
void rotate(int64_t size, double *basis, const double *turn) {
    for (int64_t i = 0; i < size; i++) {
        double *row = basis + SPAN * LANES * i;
        nodes sums[KEPT / PAIR] = {0};
        for (int m = 0; m < SPAN; m++)
#pragma GCC unroll 12
            for (int n = 0; n < KEPT / PAIR; n++)
                sums[n] += repeated(row + LANES * m) * NODES(turn + KEPT * LANES * m + WIDTH * n);
#pragma GCC unroll 12
        for (int n = 0; n < KEPT / PAIR; n++) NODES(row + WIDTH * n) = sums[n];
    }
}
