/* Registers of doubles, by the vector extensions that GCC and Clang share. */
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES 4 /* species that share one pass over a sparse matrix */
#ifdef __AVX512F__
#define WIDTH 8 /* nodes that share one register */
#else
#define WIDTH 4
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef double nodes __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef void (*Kernel)(int64_t count, double *const *arrays, const double *scalars);

#define AT(array, i) (((lanes *)(array))[i])
#define NODES(address) (*(nodes *)(address))

INLINE lanes single(const float *array, int64_t i) {
    return (lanes){
        array[LANES * i], array[LANES * i + 1], array[LANES * i + 2], array[LANES * i + 3]
    };
}

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

/* |value| as an integer of the same order, so that NaN is the largest. */
INLINE int64_t magnitude(double value) {
    int64_t bits;
    memcpy(&bits, &value, 8);
    return bits & INT64_MAX;
}

INLINE double real(int64_t bits) {
    double value;
    memcpy(&value, &bits, 8);
    return value;
}
