/* The stages of Dormand and Prince's step, with lumped mass.

   A stage needs the one before it only within the stencil's reach. So all go down the nodes
   together, each that far behind the last, and pass their rows on through rings that stay in cache.
   The first slope is worked out afresh: that costs less than fetching the last step's. */
#include "stencils.h"

#define CHUNK 512 /* rows: enough to pay for a call, and few for the rings to stay in cache */
#define STAGES 7
#define USUAL 1e308 /* marks a row that takes the usual stencil */
#define LAST (STAGES - 1)

typedef struct {
    double *data;
    int64_t stride; /* between species */
    int64_t ring, margin; /* rows in the ring, or 0 for all; and those repeated beyond each end */
} Fields;

typedef struct {
    int64_t species, owned, size, lag, harvests, scalar_count, factor_count, fixed_count;
    Stencil *stencils;
    Terms *terms;
    Fields *states; /* of each stage: the first state is the start, the last the result */
    int64_t slots, *offsets; /* of each species' usual stencil */
    int64_t *unusual, *firsts; /* the other slices' first rows, and the first in each chunk */
    double *scalars, *factors, *fixed_values; /* one row a stage */
    double *scratch; /* (species, 2, CHUNK) */
    double *weights; /* (harvests, size) */
    int64_t *harvested;
    double *products; /* (STAGES, harvests): weights times states */
    int64_t *largest; /* (2, species): magnitudes, of the result and of its error */
} Step;

INLINE double *at(const Fields *f, int64_t i, int64_t row) {
    return f->data + i * f->stride + f->margin +
           (f->ring ? (uint32_t)row % (uint32_t)f->ring : row);
}

static void repeat_ends(const Fields *f, int64_t i, int64_t start) {
    double *rows = at(f, i, start);
    if (f->ring && start % f->ring < f->margin) memcpy(rows + f->ring, rows, 8 * CHUNK);
    if (f->ring && start % f->ring >= f->ring - f->margin) memcpy(rows - f->ring, rows, 8 * CHUNK);
}

/* Puts in `own` the transport and inflow of these rows, which the usual stencil does not serve. */
INLINE void
unusual(const Step *p, int s, int64_t i, int64_t row, int64_t count, const double *x, double *own) {
    const Stencil *stencil = p->stencils + i;
    const double *factors = p->factors + (s * p->species + i) * p->factor_count;
    if (count == WIDTH) NODES(own) = -sliced(stencil, factors, 0, row, x);
    else memset(own, 0, 8 * CHUNK), subtract(stencil, factors, 0, row, row + count, x, own);
    for (int64_t j = 0; stencil->inflow && j < count; j++) own[j] += stencil->inflow[row + j];
}

INLINE const int64_t *first_unusual(const Step *p, int64_t i, int64_t start) {
    return p->unusual + p->firsts[i * (p->owned / CHUNK + 1) + start / CHUNK];
}

static void weigh(const Step *p, int s, int64_t start, int64_t end) {
    for (int64_t n = 0; n < p->harvests; n++) {
        const double *state = at(p->states + s, p->harvested[n], start);
        p->products[s * p->harvests + n] +=
            dot(p->weights + n * p->size + start, state, end - start);
    }
}

/* One stage on some rows. The kernel's arrays are each species' next state, and then for each:
   its state, its unusual rows, the earlier states, and its usual neighbours. */
static void chunk(const Step *p, int s, int64_t start, int64_t end) {
    const Terms *t = p->terms + s;
    const int inner = p->slots && start >= p->lag && end + p->lag <= p->owned;
    double *arrays[t->outputs + t->states + t->fields], **in = arrays + t->outputs;
    for (int64_t i = 0; i < p->species; i++) {
        double *x = at(p->states + s, i, start), *own = p->scratch + 2 * CHUNK * i;
        arrays[i] = s < LAST ? at(p->states + s + 1, i, start) : own + CHUNK;
        if (!inner) unusual(p, s, i, start, end - start, x - start, own);
        for (const int64_t *row = first_unusual(p, i, start); inner && *row < end; row++) {
            __builtin_prefetch(p->stencils[i].slices + 4 * (row[1] / WIDTH));
            unusual(p, s, i, *row, WIDTH, x - start, own + *row - start);
        }
        *in++ = x, *in++ = own;
        for (int r = 0; r < (p->slots ? s : LAST); r++)
            *in++ = at(p->states + least(r, s), i, start);
        for (int j = 1; j < p->slots; j++) *in++ = x + inner * p->offsets[i * p->slots + j];
    }
    react(t, arrays, p->scalars + s * p->scalar_count, start, end);
    const double *given = p->fixed_values + (s + 1) * p->fixed_count;
    for (int64_t i = 0; i < p->species; given += p->stencils[i++].fixed_count) {
        const Stencil *stencil = p->stencils + i;
        double *next = arrays[i], *own = p->scratch + 2 * CHUNK * i;
        for (int j = 0; p->slots && !inner && j < CHUNK; j++) own[j] = USUAL;
        for (const int64_t *row = first_unusual(p, i, start); inner && *row < end; row++)
            NODES(own + *row - start) = (nodes){0} + USUAL;
        for (int64_t k = fixed_from(stencil, start);
             k < stencil->fixed_count && stencil->fixed[k] < end; k++)
            next[stencil->fixed[k] - start] = s < LAST ? given[k] : 0;
        if (s < LAST) repeat_ends(p->states + s + 1, i, start);
        if (s < LAST - 1) continue;
        int64_t *largest = p->largest + (s - LAST + 1) * p->species + i, size = *largest;
#pragma omp simd reduction(max : size)
        for (int64_t j = 0; j < end - start; j++) size = most(size, magnitude(next[j]));
        *largest = size;
    }
    weigh(p, s, start, end);
}

/* Stages `first` up to `last`. */
void advance(const Step *p, int64_t first, int64_t last) {
    if (!first) memset(p->products, 0, 8 * STAGES * p->harvests);
    if (!first) memset(p->largest, 0, 8 * 2 * p->species);
    for (int64_t front = 0; front < p->owned + (last - 1 - first) * p->lag; front += CHUNK)
        for (int64_t s = first, start = front; s < last && start >= 0; s++, start -= p->lag)
            if (start < p->owned) chunk(p, s, start, least(start + CHUNK, p->owned));
    for (int64_t s = first; s < last; s++) weigh(p, s, p->owned, p->size); /* the ghosts */
}
