/* Four doubles, and arithmetic on all of them at once: as GCC's vector type, as AVX2's intrinsics, or as plain C11.
 *
 * LOAD, PUT and ADD_TO take any pointer to doubles. SCALE(s, a) is s a for a number s, ADD_SCALED(c, s, a) is c + s a,
 * and ADD_PRODUCT(c, a, b) is c + a b. MASKED zeroes all but the lanes that FIRST_LANES names. The four shuffles give
 *
 *     EVENS       a0 b0 a2 b2        ODDS         a1 b1 a3 b3
 *     LOW_HALVES  a0 a1 b0 b1        HIGH_HALVES  a2 a3 b2 b3
 */
#ifndef SSEM_VECTOR_H
#define SSEM_VECTOR_H

#include <stddef.h>

#include "_compiler.h"

/* GCC moves a vector that is wider than a register through memory, which is several times slower than plain C. */
#if defined(SSEM_GNU_C) && (defined(__AVX__) || defined(__clang__))

typedef double vec __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long lanes __attribute__((vector_size(32)));

#if defined(__clang__) || __GNUC__ >= 12
#define PICK(a, b, i, j, k, l) __builtin_shufflevector(a, b, i, j, k, l)
#else
#define PICK(a, b, i, j, k, l) __builtin_shuffle(a, b, (lanes){i, j, k, l})
#endif

#define VECTOR(a, b, c, d) ((vec){a, b, c, d})
#define LOAD(pointer) (*(const vec *)(pointer))
#define PUT(pointer, a) (*(vec *)(pointer) = (a))
#define ADD_TO(pointer, a) (*(vec *)(pointer) += (a))
#define PLUS(a, b) ((a) + (b))
#define MINUS(a, b) ((a) - (b))
#define TIMES(a, b) ((a) * (b))
#define SCALE(s, a) ((s) * (a))
#define ADD_PRODUCT(c, a, b) ((c) + (a) * (b))
#define ADD_SCALED(c, s, a) ((c) + (s) * (a))
#define FIRST_LANES(count) ((lanes){0, 1, 2, 3} < (count))
#define MASKED(a, kept) ((vec)((lanes)(a) & (kept)))

#elif defined(SSEM_AVX2)

#include <immintrin.h>

typedef __m256d vec, lanes;

#define VECTOR _mm256_setr_pd
#define LOAD _mm256_loadu_pd
#define PUT _mm256_storeu_pd
#define PLUS _mm256_add_pd
#define MINUS _mm256_sub_pd
#define TIMES _mm256_mul_pd
#define SCALE(s, a) TIMES(_mm256_set1_pd(s), a)
#define ADD_PRODUCT(c, a, b) _mm256_fmadd_pd(a, b, c)
#define ADD_SCALED(c, s, a) ADD_PRODUCT(c, _mm256_set1_pd(s), a)
#define FIRST_LANES(count) _mm256_cmp_pd(VECTOR(0, 1, 2, 3), _mm256_set1_pd((double)(count)), _CMP_LT_OQ)
#define MASKED _mm256_and_pd
#define EVENS _mm256_unpacklo_pd
#define ODDS _mm256_unpackhi_pd
#define LOW_HALVES(a, b) _mm256_permute2f128_pd(a, b, 0x20)
#define HIGH_HALVES(a, b) _mm256_permute2f128_pd(a, b, 0x31)

#else

typedef struct { double lane[4]; } vec;
typedef ptrdiff_t lanes;

SSEM_INLINE vec VECTOR(double a, double b, double c, double d) { return (vec){{a, b, c, d}}; }
SSEM_INLINE vec LOAD(const double *pointer) { return VECTOR(pointer[0], pointer[1], pointer[2], pointer[3]); }

SSEM_INLINE void PUT(double *pointer, vec a) {
    pointer[0] = a.lane[0], pointer[1] = a.lane[1], pointer[2] = a.lane[2], pointer[3] = a.lane[3];
}

#define BY_LANE(a, op, b) \
    VECTOR(a.lane[0] op b.lane[0], a.lane[1] op b.lane[1], a.lane[2] op b.lane[2], a.lane[3] op b.lane[3])

SSEM_INLINE vec PLUS(vec a, vec b) { return BY_LANE(a, +, b); }
SSEM_INLINE vec MINUS(vec a, vec b) { return BY_LANE(a, -, b); }
SSEM_INLINE vec TIMES(vec a, vec b) { return BY_LANE(a, *, b); }
SSEM_INLINE vec SCALE(double s, vec a) { return TIMES(VECTOR(s, s, s, s), a); }
SSEM_INLINE vec ADD_PRODUCT(vec c, vec a, vec b) { return PLUS(c, TIMES(a, b)); }
SSEM_INLINE vec ADD_SCALED(vec c, double s, vec a) { return PLUS(c, SCALE(s, a)); }
SSEM_INLINE lanes FIRST_LANES(ptrdiff_t count) { return count; }

SSEM_INLINE vec MASKED(vec a, lanes kept) {
    for (int i = 0; i < 4; i++) a.lane[i] = i < kept ? a.lane[i] : 0;
    return a;
}

#define LANE_OF(a, b, i) ((i) < 4 ? (a) : (b)).lane[(i) % 4]
#define PICK(a, b, i, j, k, l) VECTOR(LANE_OF(a, b, i), LANE_OF(a, b, j), LANE_OF(a, b, k), LANE_OF(a, b, l))

#endif

#ifdef PICK
#define EVENS(a, b) PICK(a, b, 0, 4, 2, 6)
#define ODDS(a, b) PICK(a, b, 1, 5, 3, 7)
#define LOW_HALVES(a, b) PICK(a, b, 0, 1, 4, 5)
#define HIGH_HALVES(a, b) PICK(a, b, 2, 3, 6, 7)
#endif

#ifndef ADD_TO
#define ADD_TO(pointer, a) PUT(pointer, PLUS(LOAD(pointer), a))
#endif

#define ZERO VECTOR(0, 0, 0, 0)

#endif
