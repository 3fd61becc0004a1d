/* From a matrix in compressed rows to a Stencil. */
#include "stencils.h"

#define MOST_SLOTS 32
#define REMEMBERED 32 /* slices; a grid has a kind for each place of its sides in one */
#define SAME 1e-11 /* rounding of the coordinates makes equal cells differ by about 1e-13 */

int64_t width(void) { return WIDTH; }

/* One slice's values, from `matrices` (terms, count) times the weight of each row. */
static void
fill(Stencil *s, int64_t row, const double *matrices, int64_t count, const double *weight) {
    const int32_t *slice = s->slices + 4 * (row / WIDTH);
    for (int64_t slot = slice[3]; slot < slice[3] + slice[0]; slot++)
        for (int64_t k = 0; k < s->terms; k++) {
            const int32_t *entries = s->entries + WIDTH * slot;
            double *values = s->values + (slot * s->terms + k) * WIDTH;
#pragma GCC unroll 8
            for (int l = 0; l < WIDTH; l++)
                values[l] = entries[l] < 0 ? 0 : weight[row + l] * matrices[k * count + entries[l]];
        }
}

static int alike(const Stencil *s, const int32_t *a, const int32_t *b) {
    if (!(a[1] && b[1]) || a[0] != b[0] || memcmp(s->offsets + a[2], s->offsets + b[2], 4 * a[0]))
        return 0;
    const double *x = s->values + a[3] * s->terms * WIDTH, *y = s->values + b[3] * s->terms * WIDTH;
    for (int64_t k = 0; k < a[0] * s->terms * WIDTH; k++)
        if (!(__builtin_fabs(x[k] - y[k]) <= SAME * __builtin_fabs(y[k]))) return 0;
    return 1;
}

/* Only entries that are `kept` get a slot. If `lasting`, equal slices share their values. */
void pack(
    Stencil *s, int64_t owned, int64_t size, const int32_t *starts, const int32_t *columns,
    const uint8_t *kept, const double *matrices, const double *weight, int64_t lasting
) {
    int64_t slots = 0, used = 0, known = 0;
    const int32_t *seen[REMEMBERED];
    s->reach = WIDTH;
    for (int64_t row = 0; row < owned; row += WIDTH) {
        int64_t n = least(WIDTH, owned - row), longest = 1, distinct = 1;
        int32_t *slice = s->slices + 4 * (row / WIDTH), shifts[MOST_SLOTS] = {0};
        int regular = n == WIDTH;
        for (int64_t i = row; i < row + n; i++) {
            int64_t length = 1;
            for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
                int32_t shift = columns[k] - i, j = 0;
                length += kept[k] && shift;
                while (kept[k] && j < distinct && shifts[j] != shift) j++;
                if (j < distinct) continue;
                regular &= distinct < MOST_SLOTS && row + shift >= 0 && row + shift + WIDTH <= size;
                if (regular) shifts[distinct++] = shift;
            }
            longest = most(longest, length);
        }
        regular &= distinct <= 2 * longest; /* an index costs as much as a padded slot */
        slice[0] = regular ? distinct : longest, slice[1] = regular, slice[2] = used,
        slice[3] = slots;
        int32_t *offsets = s->offsets + used, *entries = s->entries + WIDTH * slots;
        memset(entries, -1, 4 * WIDTH * slice[0]);
        if (regular) memcpy(offsets, shifts, 4 * distinct);
        else memset(offsets, 0, 4 * WIDTH * longest);
        for (int64_t l = 0; l < n; l++)
            for (int32_t k = starts[row + l], next = 1; k < starts[row + l + 1]; k++) {
                int32_t shift = columns[k] - row - l, j = 0;
                if (!kept[k]) continue;
                if (regular)
                    while (shifts[j] != shift) j++;
                else j = shift ? next++ : 0, offsets[WIDTH * j + l] = shift + l;
                entries[WIDTH * j + l] = k;
                s->reach = most(s->reach, WIDTH + most(shift, -shift));
            }
        fill(s, row, matrices, starts[owned], weight);
        int k = 0;
        while (k < least(known, REMEMBERED) && !alike(s, slice, seen[k])) k++;
        if (k < least(known, REMEMBERED)) {
            memcpy(slice, seen[k], 16);
            continue;
        }
        if (lasting && regular) seen[known++ % REMEMBERED] = slice;
        slots += slice[0], used += slice[0] * (regular ? 1 : WIDTH);
    }
    for (int32_t *slice = s->slices + 4 * ((owned - 1) / WIDTH); slice > s->slices; slice -= 4)
        if (slice[3] == slice[-1]) slice[-3] = slice[1] + 1;
}

/* New values for slices that share none. Puts the largest absolute row sum of each term in
 * `speeds`. */
void refill(
    Stencil *s, int64_t owned, const double *matrices, int64_t count, const double *weight,
    double *speeds
) {
    memset(speeds, 0, 8 * s->terms);
    for (int64_t row = 0; row < owned; row += WIDTH) {
        const int32_t *slice = s->slices + 4 * (row / WIDTH);
        if (matrices) fill(s, row, matrices, count, weight);
        for (int64_t k = 0; k < s->terms; k++) {
            double sums[WIDTH] = {0};
            int64_t size = magnitude(speeds[k]);
            for (int64_t slot = slice[3]; slot < slice[3] + slice[0]; slot++)
#pragma omp simd
                for (int l = 0; l < WIDTH; l++)
                    sums[l] += __builtin_fabs(s->values[(slot * s->terms + k) * WIDTH + l]);
            for (int l = 0; l < WIDTH; l++) size = most(size, magnitude(sums[l]));
            speeds[k] = real(size);
        }
    }
}

/* out -= S x, with these factors of its terms. */
void transport(
    const Stencil *s, const double *factors, int64_t owned, const double *x, double *out
) {
    subtract(s, factors, 0, 0, owned, x, out);
}

/* Add the least diffusion along each edge that leaves no positive entry off the diagonal.
   Such a matrix has a non-negative inverse, and what is added conserves mass. */
void upwind(
    int64_t owned, const int32_t *starts, const int64_t *diagonal, const int32_t *mirror,
    const double *values, double *out
) {
    for (int64_t i = 0; i < owned; i++) {
        double added = 0;
        for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
            double here = values[k], there = values[mirror[k]];
            double excess = here > there ? here : there;
            excess = excess > 0 ? excess : 0;
            out[k] = here - excess, added += k == diagonal[i] ? 0 : excess;
        }
        out[diagonal[i]] = values[diagonal[i]] + added;
    }
}
