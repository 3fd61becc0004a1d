/* Transport over the lumped mass, in slices of WIDTH rows.

   A slice has slots, the first for the diagonal. In a regular one, a slot's columns are as
   consecutive as its rows, so no index is read; equal slices also share their values. */
#include "vectors.h"

typedef struct {
    int32_t *slices; /* each: its slots; 0 if irregular, else how many from it on are equal;
                        its first offset; its first slot of values */
    int32_t *offsets; /* of columns from the slice's first row: one a slot, or WIDTH if irregular */
    double *values; /* (slots, terms, WIDTH): the matrix is a sum of terms, each with a factor */
    int32_t *entries; /* (slots, WIDTH): where a value stands in the rank's pattern, or -1 */
    int64_t terms, reach;
    double *inflow; /* or NULL */
    int64_t *fixed, fixed_count; /* the rising numbers of nodes whose value is given */
} Stencil;

typedef struct {
    intptr_t kernel;
    int64_t outputs, states, fields;
    int64_t *places; /* (level, species) of each state */
    intptr_t *field;
} Terms;

INLINE nodes weights(const Stencil *s, const double *factors, int64_t slot) {
    const nodes *values = (const nodes *)s->values + slot * s->terms;
    nodes sum = values[0];
    for (int64_t k = 1; k < s->terms; k++) sum += factors[k] * values[k];
    return sum;
}

/* Equal slices, with their weights in registers. Missing slots repeat the first, times 0. */
INLINE void subtract_run(
    const int slots, const Stencil *s, const double *factors, const int32_t *slice, int first,
    int64_t count, const double *x, double *out
) {
    nodes w[slots];
    const double *from[slots];
#pragma GCC unroll 8
    for (int j = 0; j < slots; j++) {
        int slot = first + j < slice[0] ? first + j : 0;
        w[j] = weights(s, factors, slice[3] + slot) * (double)(first + j < slice[0]);
        from[j] = x + s->offsets[slice[2] + slot];
    }
    for (int64_t i = 0; i < count; i += WIDTH) {
        nodes sum = w[0] * NODES(from[0] + i);
#pragma GCC unroll 8
        for (int j = 1; j < slots; j++) sum += w[j] * NODES(from[j] + i);
        NODES(out + i) -= sum;
    }
}

/* S x on the slice that begins at `row`, without the slots before `first`. */
INLINE nodes
sliced(const Stencil *s, const double *factors, int first, int64_t row, const double *x) {
    const int32_t *slice = s->slices + 4 * (row / WIDTH), *offsets = s->offsets + slice[2];
    nodes sum = {0}, there = {0};
    for (int j = first; j < slice[0]; j++) {
        if (slice[1]) there = NODES(x + row + offsets[j]);
        else
#pragma GCC unroll 8
            for (int l = 0; l < WIDTH; l++) there[l] = x[row + offsets[WIDTH * j + l]];
        sum += weights(s, factors, slice[3] + j) * there;
    }
    return sum;
}

/* out[i - start] -= (S x)[i], without the slots before `first`. `out` has room for whole slices. */
static void subtract(
    const Stencil *stencil, const double *factors, int first, int64_t start, int64_t end,
    const double *x, double *out
) {
    const Stencil copy = *stencil, *s = &copy; /* which no store can change */
    for (int64_t row = start, count; row < end; row += count, out += count) {
        const int32_t *slice = s->slices + 4 * (row / WIDTH);
        const int slots = slice[0] - first, run = slice[1] > 1 && slots <= 7;
        count = run ? least(WIDTH * slice[1], end - row) : WIDTH;
        if (run && slots <= 5) subtract_run(5, s, factors, slice, first, count, x + row, out);
        else if (run) subtract_run(7, s, factors, slice, first, count, x + row, out);
        else NODES(out) -= sliced(s, factors, first, row, x);
    }
}

/* `arrays` holds the outputs and the states already. */
static void
react(const Terms *t, double **arrays, const double *scalars, int64_t start, int64_t end) {
    for (int64_t k = 0; k < t->fields; k++)
        arrays[t->outputs + t->states + k] = (double *)t->field[k] + start;
    ((Kernel)t->kernel)(end - start, arrays, scalars);
}

/* The first of the fixed nodes from this row on. */
static int64_t fixed_from(const Stencil *s, int64_t row) {
    int64_t low = 0, high = s->fixed_count;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (s->fixed[middle] < row) low = middle + 1;
        else high = middle;
    }
    return low;
}

static double dot(const double *a, const double *b, int64_t count) {
    double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(32)
    for (int64_t j = 0; j < count; j++) sum += a[j] * b[j];
    return sum;
}
