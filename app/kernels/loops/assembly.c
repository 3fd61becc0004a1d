/* Assembly with consistent mass, block by block, so that all between nodes and matrices stays in
 * cache. */
#include "vectors.h"

#define BLOCK 32 /* cells */

typedef struct {
    int64_t blocks, corners, points, pair_count, size;
    uint32_t *cells, *positions, *pairs; /* positions: of each pair of a cell's nodes in a matrix */
    int64_t *reach; /* up to which entry the blocks before each have come */
    double *volumes, *basis, *weighted, *products;
    intptr_t kernel, *fields; /* it gives keep and load of `species`, from states and fields */
    int64_t species, width, state_count, field_count, term_count;
    int64_t *terms; /* (level, species, state): a density that, times a factor, joins a state */
    double *states, *scratch;
} Rule;

INLINE void multiply_rows(
    const int rows, int64_t inner, int64_t columns, const double *a, const double *b, double *out
) {
    nodes sums[3][4] = {0};
    for (int64_t k = 0; k < inner; k++)
#pragma GCC unroll 4
        for (int v = 0; v < 4; v++) {
            nodes column = NODES(b + k * columns + v * WIDTH);
#pragma GCC unroll 3
            for (int i = 0; i < rows; i++) sums[i][v] += a[i * inner + k] * column;
        }
#pragma GCC unroll 12
    for (int n = 0; n < 4 * rows; n++)
        NODES(out + n / 4 * columns + n % 4 * WIDTH) = sums[n / 4][n % 4];
}

/* out = a b, where b has `columns`, a multiple of BLOCK. Three rows at a time share its loads. */
static void multiply(
    int64_t rows, int64_t inner, int64_t columns, const double *a, const double *b, double *out
) {
    for (int64_t c = 0; c < columns; c += 4 * WIDTH) {
        int64_t i = 0;
        for (; i + 3 <= rows; i += 3)
            multiply_rows(3, inner, columns, a + i * inner, b + c, out + i * columns + c);
        for (; i < rows; i++)
            multiply_rows(1, inner, columns, a + i * inner, b + c, out + i * columns + c);
    }
}

/* Weighs each cell by its volume, and puts the species side by side. */
static void
weave(int64_t width, int64_t points, const double *terms, const double *volumes, double *woven) {
    const int64_t count = points * BLOCK;
    for (int64_t q = 0; q < count; q += BLOCK)
        if (width == 1)
#pragma omp simd
            for (int c = 0; c < BLOCK; c++) woven[q + c] = terms[q + c] * volumes[c];
        else
#pragma omp simd
            for (int c = 0; c < BLOCK; c++)
#pragma GCC unroll 4
                for (int lane = 0; lane < LANES; lane++)
                    woven[LANES * (q + c) + lane] = terms[2 * lane * count + q + c] * volumes[c];
}

INLINE void scatter(int64_t width, const double *sums, const uint32_t *places, double *out) {
    if (width == 1)
        for (int c = 0; c < BLOCK; c++) out[places[c]] += sums[c];
    else
        for (int c = 0; c < BLOCK; c++) AT(out, places[c]) += AT(sums, c);
}

static void mix(const Rule *r, const double *const *levels, const double *factors) {
    for (const int64_t *term = r->terms; term < r->terms + 3 * r->term_count; term += 3) {
        const double *from = levels[term[0]] + term[1] * r->size, factor = *factors++;
        double *out = r->states + term[2] * r->size;
        int first = term == r->terms || term[2] != term[-1];
#pragma omp simd
        for (int64_t j = 0; j < r->size; j++) out[j] = (first ? 0 : out[j]) + factor * from[j];
    }
}

/* `store` has so many `levels` of this `stride`, in rotation from `turn`. `matrices`, unless NULL,
   become `start` plus those of keep; `lowest` gets each least keep, or 0. */
void assemble(
    const Rule *r, const double *store, int64_t levels, int64_t stride, int64_t turn,
    const double *factors, const double *scalars, const double *start, double *matrices,
    double *vectors, double *lowest
) {
    const int64_t species = r->species, width = r->width, state_count = r->state_count;
    const double *rotated[3];
    for (int k = 0; k < 3; k++) rotated[k] = store + (turn + k) % levels * stride;
    mix(r, rotated, factors);
    const int64_t count = r->points * BLOCK, wide = width * BLOCK;
    double *arrays[2 * species + state_count + r->field_count], *terms = r->scratch;
    double *at_points = terms + 2 * width * count, *woven = at_points + state_count * count;
    double *sums = woven + width * count;
    for (int64_t k = 0; k < 2 * species; k++) arrays[k] = terms + k * count;
    for (int64_t block = 0; block < r->blocks; block++) {
        const uint32_t *cells = r->cells + block * r->corners * BLOCK;
        for (int64_t k = 0; k < state_count; k++) {
            for (int64_t j = 0; j < r->corners * BLOCK; j++)
                sums[j] = r->states[k * r->size + cells[j]];
            arrays[2 * species + k] = at_points + k * count;
            multiply(r->points, r->corners, BLOCK, r->basis, sums, at_points + k * count);
        }
        for (int64_t k = 0; k < r->field_count; k++)
            arrays[2 * species + state_count + k] = (double *)r->fields[k] + block * count;
        ((Kernel)r->kernel)(count, arrays, scalars);
        weave(width, r->points, terms + count, r->volumes + block * BLOCK, woven);
        multiply(r->corners, r->points, wide, r->weighted, woven, sums);
        for (int64_t j = 0; j < r->corners; j++)
            scatter(width, sums + j * wide, cells + j * BLOCK, vectors);
        if (!matrices) continue;
        for (int64_t lane = 0; lane < species; lane++) {
            double low = lowest[lane];
#pragma omp simd reduction(min : low) simdlen(16)
            for (int64_t j = 0; j < count; j++) {
                double keep = terms[2 * lane * count + j] > 0 ? terms[2 * lane * count + j] : 0;
                low = keep < low ? keep : low;
            }
            lowest[lane] = low;
        }
        int64_t first = width * r->reach[block], entries = width * r->reach[block + 1] - first;
        if (start != matrices) memcpy(matrices + first, start + first, 8 * entries);
        weave(width, r->points, terms, r->volumes + block * BLOCK, woven);
        multiply(r->pair_count, r->points, wide, r->products, woven, sums);
        const uint32_t *positions = r->positions + block * r->corners * r->corners * BLOCK;
        for (int64_t j = 0; j < r->corners * r->corners; j++)
            scatter(width, sums + r->pairs[j] * wide, positions + j * BLOCK, matrices);
    }
}

/* Half the integral of u squared, over cells whose mass matrix is their volume times `mass`. */
double energy(
    const uint32_t *cells, int64_t count, int64_t corners, const double *volumes,
    const double *mass, const double *u
) {
    double total = 0, local[corners * BLOCK], weighed[corners * BLOCK];
    for (int64_t start = 0; start < count; start += BLOCK) {
        int64_t n = least(BLOCK, count - start);
        for (int c = 0; c < BLOCK; c++)
            for (int64_t j = 0; j < corners; j++)
                local[j * BLOCK + c] = u[cells[(start + least(c, n - 1)) * corners + j]];
        multiply(corners, corners, BLOCK, mass, local, weighed);
        for (int64_t j = 0; j < corners; j++)
#pragma omp simd reduction(+ : total)
            for (int c = 0; c < n; c++)
                total += volumes[start + c] * weighed[j * BLOCK + c] * local[j * BLOCK + c];
    }
    return total / 2;
}
