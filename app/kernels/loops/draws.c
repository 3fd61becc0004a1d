/* Well-mixed draws, each with its own steps of an explicit pair whose last stage is the result. */
#include <math.h>
#include "vectors.h"

#define STAGES 7
#define SHORTEST 1e-14 /* of a stretch: a shorter step is lost in rounding */
#define SHALLOW 1e-3   /* of a density: a cubic finds the bottom of such a dip to about 1e-6 */

typedef struct {
    int64_t species, inputs;
    intptr_t kernel; /* (changes, yields) from (densities, inputs) */
    const double *scalars, *tableau, *times, *errors;
    double tolerance, longest, largest;
} Mixed;

/* Unlike fmin and fmax, these need no call. A NaN in b is passed on. */
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

/* The bottom of the cubic from a to b, which falls by `down` a step at a and rises by `up` at b. */
INLINE double dip(double a, double b, double down, double up) {
    double square = 3 * (b - a) - 2 * down - up, cube = down + up - 2 * (b - a);
    double s = -down / (square + sqrt(square * square - 3 * cube * down));
    return a + s * (down + s * (square + s * cube));
}

/* Over a stretch of time in which the inputs run straight from `first` to `last`. Each draw has
   densities and catches in `states`, and `left` steps to spend: with none, it stays where it is. */
void carry_draws(const Mixed *mixed, double span, int64_t count, const double *first,
                 const double *last, double *states, double *lowest, double *steps, int64_t *left) {
    const int64_t n = mixed->species, m = mixed->inputs;
    double slopes[STAGES][2 * n], found[2 * n], trial[2 * n], bottoms[n], inputs[m];
    double *arrays[3 * n + m];
    for (int64_t i = 0; i < 3 * n + m; i++)
        arrays[i] = i < 2 * n ? found + i : i < 3 * n ? trial + i - 2 * n : inputs + i - 3 * n;
    for (int64_t d = 0; d < count; d++, first += m, last += m, states += 2 * n, lowest += n) {
        for (double t = 0, known = 0; t < span && left[d]; left[d]--) {
            const double h = lesser(lesser(steps[d], mixed->longest), span - t);
            for (int s = known; s < STAGES; s++) {
                const double share = (t + h * mixed->times[s]) / span;
                const double *row = mixed->tableau + STAGES * s;
                for (int64_t j = 0; j < m; j++)
                    inputs[j] = share < 1 ? first[j] + share * (last[j] - first[j]) : last[j];
                for (int64_t i = 0; i < 2 * n; i++) {
                    double sum = 0;
                    for (int r = 0; r < s; r++) sum += row[r] * slopes[r][i];
                    trial[i] = states[i] + h * sum;
                }
                ((Kernel)mixed->kernel)(1, arrays, mixed->scalars);
                for (int64_t i = 0; i < 2 * n; i++) slopes[s][i] = found[i];
            }
            double error = 1e-12;
            for (int64_t i = 0; i < n; i++) {
                double sum = 0, size = greater(fabs(states[i]), fabs(trial[i]));
                for (int s = 0; s < STAGES; s++) sum += mixed->errors[s] * slopes[s][i];
                /* A species that starts from nothing is measured against what it is to gain. */
                size = greater(1e-290, size * (states[i] ? 1 : span / h));
                sum = fabs(h * sum) / (mixed->tolerance * size);
                error = size < mixed->largest && sum == sum ? greater(error, sum) : INFINITY;
            }
            for (int64_t i = 0; i < n; i++) {
                const double down = h * slopes[0][i], up = h * found[i];
                const double brim = bottoms[i] = lesser(states[i], trial[i]);
                if (!(down < 0 && up > 0 && brim > 0)) continue;
                bottoms[i] = lesser(dip(states[i], trial[i], down, up), brim);
                error = greater(error, (brim - bottoms[i]) / (SHALLOW * brim));
            }
            const double next = h * lesser(5, greater(0.2, 0.9 * pow(error, -0.2)));
            steps[d] = next < h ? next : greater(next, steps[d]);
            known = 1;
            if (next < h && next < SHORTEST * span) left[d] = 1;
            if (error > 1) continue;
            for (int64_t i = 0; i < n; i++) lowest[i] = lesser(lowest[i], bottoms[i]);
            for (int64_t i = 0; i < 2 * n; i++) states[i] = trial[i], slopes[0][i] = found[i];
            t = h < span - t ? t + h : span;
        }
    }
}
