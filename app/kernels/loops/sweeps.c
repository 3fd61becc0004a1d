/* Fixed steps with lumped mass, by sweeps of x = (load - S x) / keep. */
#include "stencils.h"

#define CHUNK 512 /* rows whose terms stay in the first cache */
#define WHOLE 0
#define JACOBI 1
#define ELIMINATION 2
#define MOST_SWEEPS 400
#define ACCURACY 3e-10 /* relative to the change in one step */
#define TOO_LARGE 1e150 /* its square still fits a double */

typedef struct {
    intptr_t start, wait, reduce, integer, maximum, comm; /* MPI's own functions and handles */
    int64_t request_count, copy_count, original_count;
    intptr_t *requests;
    int64_t *copies, *originals;
    double *incoming, *outgoing;
} Exchange;

typedef struct {
    int64_t species, owned, size, harvests, scalar_count, factor_count, fixed_count;
    Stencil *stencils;
    Terms *terms;
    Exchange *exchange; /* NULL on one rank */
    int64_t *order, *sweeps, *fixed_starts;
    double *store, *load, *inverse, *spare;
    int64_t *methods; /* one row a step, as the next three */
    double *scalars, *factors, *fixed_values;
    double *weights; /* (harvests, size) */
    int64_t *harvested; /* (level, species) */
    double *products; /* (steps, harvests) */
    int64_t sum_count; /* of the totals in the equations */
    double *sum_weights, *sums; /* (sum_count, size) and (steps, sum_count) */
    int64_t *summed, *slots; /* (level, species) of each; and which, or -1, each scalar is */
} March;

/* Brings the ghosts of x up to date, and makes `count` integers their maxima over the ranks. */
static void synchronise(const Exchange *e, double *x, int64_t *extremes, int count) {
    int64_t status[16], own[3];
    for (int64_t k = 0; k < e->original_count; k++) e->outgoing[k] = x[e->originals[k]];
    for (int64_t k = 0; k < e->request_count; k++) ((int (*)(intptr_t))e->start)(e->requests[k]);
    memcpy(own, extremes, 8 * count);
    if (count)
        ((int (*)(void *, void *, int, intptr_t, intptr_t, intptr_t))e->reduce)(
            own, extremes, count, e->integer, e->maximum, e->comm
        );
    for (int64_t k = 0; k < e->request_count; k++)
        ((int (*)(intptr_t, void *))e->wait)(e->requests[k], status);
    for (int64_t k = 0; k < e->copy_count; k++) x[e->copies[k]] = e->incoming[k];
}

INLINE double *level(const March *p, int64_t turn, const int64_t *place) {
    return p->store + ((turn + place[0]) % 3 * p->species + place[1]) * p->size;
}

/* Species i's `keep` on some rows, and its load. Returns whether any keep is not above 0. */
static int terms(
    const March *p, int64_t step, int64_t turn, int64_t i, int64_t start, int64_t end, double *keep
) {
    const Terms *t = p->terms + i;
    const Stencil *s = p->stencils + i;
    double *arrays[2 + t->states + t->fields];
    int64_t doubtful = 0;
    arrays[0] = keep, arrays[1] = p->load + start;
    for (int64_t k = 0; k < t->states; k++)
        arrays[2 + k] = level(p, turn, t->places + 2 * k) + start;
    react(t, arrays, p->scalars + (step * p->species + i) * p->scalar_count, start, end);
    for (int64_t j = start; s->inflow && j < end; j++) p->load[j] += s->inflow[j];
    for (int64_t k = fixed_from(s, start); k < s->fixed_count && s->fixed[k] < end; k++) {
        keep[s->fixed[k] - start] = 1;
        p->load[s->fixed[k]] = p->fixed_values[step * p->fixed_count + p->fixed_starts[i] + k];
    }
#pragma omp simd reduction(| : doubtful)
    for (int64_t j = 0; j < end - start; j++) doubtful |= !(keep[j] > 0);
    return doubtful;
}

/* The first sweep works out the terms as it comes to them. `extremes` are the largest change and
 * value. */
INLINE void sweep(
    const March *p, int64_t step, int64_t turn, int64_t i, const int first, const double *x,
    double *out, int64_t *extremes
) {
    const Stencil *s = p->stencils + i;
    const double *factors = p->factors + (step * p->species + i) * p->factor_count;
    const int apart = p->methods[step * p->species + i] != WHOLE; /* the diagonal joins keep */
    double keep[CHUNK] __attribute__((aligned(64))) = {0},
                       moved[CHUNK] __attribute__((aligned(64))) = {0};
    double *load = p->load, *inverse = p->inverse;
    int64_t change = 0, size = 0, doubtful = 0;
    for (int64_t start = 0; start < p->owned; start += CHUNK) {
        int64_t end = least(start + CHUNK, p->owned);
        if (first) doubtful |= terms(p, step, turn, i, start, end, keep);
        for (int64_t row = start; first && apart && row < end; row += WIDTH)
            NODES(keep + row - start) += weights(s, factors, s->slices[4 * (row / WIDTH) + 3]);
        subtract(s, factors, apart, start, end, x, moved);
#pragma omp simd reduction(max : change, size)
        for (int64_t j = start; j < end; j++) {
            if (first) inverse[j] = 1 / keep[j - start];
            double value = (load[j] + moved[j - start]) * inverse[j];
            change = most(change, magnitude(value - x[j])), size = most(size, magnitude(value));
            out[j] = value, moved[j - start] = 0;
        }
    }
    extremes[0] = change, extremes[1] = doubtful ? INT64_MAX : size;
}

/* The limit of the sweeps at once, where S is tridiagonal. Returns the largest magnitude. */
static int64_t eliminate(const March *p, const Stencil *s, const double *factors, double *out) {
    double last = 0, ratio = 0, *above = p->spare;
    for (int64_t i = 0; i < p->owned; i++) {
        const int32_t l = i % WIDTH, *slice = s->slices + 4 * (i / WIDTH),
                      *offsets = s->offsets + slice[2];
        double left = 0, right = 0;
        for (int j = 1; j < slice[0]; j++) {
            const double *values = s->values + (slice[3] + j) * s->terms * WIDTH + l;
            double value = values[0];
            for (int64_t k = 1; k < s->terms; k++) value += factors[k] * values[k * WIDTH];
            if ((slice[1] ? offsets[j] : offsets[WIDTH * j + l] - l) < 0)
                left += value * p->inverse[i];
            else right += value * p->inverse[i];
        }
        double pivot = 1 / (1 - left * ratio);
        out[i] = last = (p->load[i] * p->inverse[i] - left * last) * pivot;
        above[i] = ratio = right * pivot;
    }
    int64_t size = magnitude(last);
    for (int64_t i = p->owned - 2; i >= 0; i--)
        size = most(size, magnitude(out[i] = last = out[i] - above[i] * last));
    return size;
}

/* Whether species i's new density was found. */
static int solve(const March *p, int64_t step, int64_t turn, int64_t i) {
    double *x = level(p, turn, (int64_t[]){0, i}), *new = level(p, turn, (int64_t[]){1, i});
    int64_t extremes[3], place = step * p->species + i;
    double first = 0, last = 0;
    for (int count = 1; count < MOST_SWEEPS; count++) {
        /* Alternate between two arrays so that, as a rule, the last sweep lands in `new`. */
        double *out = (p->sweeps[i] - count) % 2 ? p->spare : new;
        if (count == 1) sweep(p, step, turn, i, 1, x, out, extremes);
        else sweep(p, step, turn, i, 0, x, out, extremes);
        if (p->methods[place] == ELIMINATION)
            return extremes[1] < INT64_MAX &&
                   real(eliminate(p, p->stencils + i, p->factors + place * p->factor_count, new)) <
                       TOO_LARGE;
        if (p->exchange) synchronise(p->exchange, out, extremes, 2);
        double change = real(extremes[0]), size = real(extremes[1]), ratio = change / last;
        if (!(size < TOO_LARGE)) return 0;
        x = out, first = count == 1 ? change : first, last = change;
        double allowed = ACCURACY * first > 2e-16 * size ? ACCURACY * first : 2e-16 * size;
        /* The changes fall geometrically, which tells how much is still to come. */
        if (change <= 1e-15 * size || change * ratio < allowed * (1 - ratio)) {
            if (out != new) memcpy(new, out, 8 * p->size);
            return p->sweeps[i] = count;
        }
    }
    return 0;
}

static void measure(const March *p, int64_t step, int64_t turn) {
    double *sums = p->sums + step * p->sum_count;
    for (int64_t n = 0; n < p->sum_count; n++)
        sums[n] = dot(p->sum_weights + n * p->size, level(p, turn, p->summed + 2 * n), p->size);
    for (int64_t k = 0, all = p->species * p->scalar_count; k < all; k++)
        if (p->slots[k] >= 0) p->scalars[step * all + k] = sums[p->slots[k]];
}

/* Takes `count` steps, but stops before one that needs a stronger solver. Returns those taken. */
int64_t march(const March *p, int64_t turn, int64_t count) {
    for (int64_t step = 0; step < count; step++, turn++) {
        if (p->sum_count) measure(p, step, turn);
        for (int64_t k = 0; k < p->species; k++)
            if (!solve(p, step, turn, p->order[k])) return step;
        for (int64_t n = 0; n < p->harvests; n++)
            p->products[step * p->harvests + n] =
                dot(p->weights + n * p->size, level(p, turn, p->harvested + 2 * n), p->size);
    }
    return count;
}
