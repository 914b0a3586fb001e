/* A number for each of LANES independent problems, and arithmetic on all of them at once.
 *
 * No operation mixes lanes, and a comparison returns one bit for each. The last form is plain C11.
 */
#ifndef SSEM_LANES_H
#define SSEM_LANES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "_compiler.h"

#define LANES 8
#define ALL_LANES ((1u << LANES) - 1)

#ifdef SSEM_AVX2

#include <immintrin.h>

#define INLINE SSEM_INLINE

/* Recursions without data decay into subnormal numbers, on which some processors are a hundred times slower. */
INLINE unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    return mode;
}

INLINE void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }

#else

#define INLINE static inline

INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned mode) { (void)mode; }

#endif

#if defined(__AVX512F__) && defined(SSEM_AVX2)

#ifdef SSEM_GNU_C
/* Unlike __m512d this type may not alias others, so a store does not make the compiler read every index again. */
typedef double vec __attribute__((vector_size(64)));
#else
typedef __m512d vec;
#endif

INLINE vec splat(double a) { return _mm512_set1_pd(a); }
INLINE vec add(vec a, vec b) { return _mm512_add_pd(a, b); }
INLINE vec sub(vec a, vec b) { return _mm512_sub_pd(a, b); }
INLINE vec mul(vec a, vec b) { return _mm512_mul_pd(a, b); }
INLINE vec divide(vec a, vec b) { return _mm512_div_pd(a, b); }
INLINE vec larger(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec magnitude(vec a) { return _mm512_abs_pd(a); }
INLINE vec root(vec a) { return _mm512_sqrt_pd(a); }
INLINE vec add_product(vec c, vec a, vec b) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec sub_product(vec c, vec a, vec b) { return _mm512_fnmadd_pd(a, b, c); }
INLINE unsigned at_most(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE vec choose(unsigned lanes, vec a, vec b) { return _mm512_mask_blend_pd(lanes, b, a); }

INLINE vec mantissa(vec a, vec *exponent) {
    *exponent = add(*exponent, _mm512_getexp_pd(a));
    return _mm512_getmant_pd(a, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
}

#elif defined(SSEM_AVX2)

#ifdef SSEM_GNU_C
typedef double half_vec __attribute__((vector_size(32)));
#else
typedef __m256d half_vec;
#endif

/* Two registers: one alone would leave the arithmetic units waiting for each other's results. */
typedef struct { half_vec low, high; } vec;
#define HALVES(f, a, b) (vec){f(a.low, b.low), f(a.high, b.high)}

INLINE vec splat(double a) { return (vec){_mm256_set1_pd(a), _mm256_set1_pd(a)}; }
INLINE vec add(vec a, vec b) { return HALVES(_mm256_add_pd, a, b); }
INLINE vec sub(vec a, vec b) { return HALVES(_mm256_sub_pd, a, b); }
INLINE vec mul(vec a, vec b) { return HALVES(_mm256_mul_pd, a, b); }
INLINE vec divide(vec a, vec b) { return HALVES(_mm256_div_pd, a, b); }
INLINE vec larger(vec a, vec b) { return HALVES(_mm256_max_pd, a, b); }
INLINE vec magnitude(vec a) { return HALVES(_mm256_andnot_pd, splat(-0.0), a); }
INLINE vec root(vec a) { return (vec){_mm256_sqrt_pd(a.low), _mm256_sqrt_pd(a.high)}; }

INLINE vec add_product(vec c, vec a, vec b) {
    return (vec){_mm256_fmadd_pd(a.low, b.low, c.low), _mm256_fmadd_pd(a.high, b.high, c.high)};
}

INLINE vec sub_product(vec c, vec a, vec b) {
    return (vec){_mm256_fnmadd_pd(a.low, b.low, c.low), _mm256_fnmadd_pd(a.high, b.high, c.high)};
}

INLINE unsigned at_most(vec a, vec b) {
    return _mm256_movemask_pd(_mm256_cmp_pd(a.low, b.low, _CMP_LE_OQ))
           | _mm256_movemask_pd(_mm256_cmp_pd(a.high, b.high, _CMP_LE_OQ)) << 4;
}

INLINE vec choose(unsigned lanes, vec a, vec b) {
    __m256i bits = _mm256_set1_epi64x(lanes);
    __m256d low = _mm256_castsi256_pd(_mm256_sllv_epi64(bits, _mm256_setr_epi64x(63, 62, 61, 60)));
    __m256d high = _mm256_castsi256_pd(_mm256_sllv_epi64(bits, _mm256_setr_epi64x(59, 58, 57, 56)));
    return (vec){_mm256_blendv_pd(b.low, a.low, low), _mm256_blendv_pd(b.high, a.high, high)};
}

INLINE __m256d exponent_field(__m256d a) { return _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_castpd_si256(a), 52)); }

/* Return a positive a scaled into [1, 2), and add the power of two taken from it to exponent. */
INLINE vec mantissa(vec a, vec *exponent) {
    vec field = {exponent_field(a.low), exponent_field(a.high)};
    vec fraction = HALVES(_mm256_andnot_pd, splat(-INFINITY), a);
    *exponent = add(*exponent, sub(HALVES(_mm256_or_pd, field, splat(0x1p52)), splat(0x1p52 + 1023)));
    return HALVES(_mm256_or_pd, fraction, splat(1));
}

#else

typedef struct { double lane[LANES]; } vec;
#define EACH_LANE(value) \
    vec out; \
    for (int i = 0; i < LANES; i++) out.lane[i] = (value); \
    return out

INLINE vec splat(double a) { EACH_LANE(a); }
INLINE vec add(vec a, vec b) { EACH_LANE(a.lane[i] + b.lane[i]); }
INLINE vec sub(vec a, vec b) { EACH_LANE(a.lane[i] - b.lane[i]); }
INLINE vec mul(vec a, vec b) { EACH_LANE(a.lane[i] * b.lane[i]); }
INLINE vec divide(vec a, vec b) { EACH_LANE(a.lane[i] / b.lane[i]); }
INLINE vec larger(vec a, vec b) { EACH_LANE(a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]); }
INLINE vec magnitude(vec a) { EACH_LANE(fabs(a.lane[i])); }
INLINE vec root(vec a) { EACH_LANE(sqrt(a.lane[i])); }
INLINE vec add_product(vec c, vec a, vec b) { EACH_LANE(c.lane[i] + a.lane[i] * b.lane[i]); }
INLINE vec sub_product(vec c, vec a, vec b) { EACH_LANE(c.lane[i] - a.lane[i] * b.lane[i]); }
INLINE vec choose(unsigned lanes, vec a, vec b) { EACH_LANE(lanes >> i & 1 ? a.lane[i] : b.lane[i]); }

INLINE unsigned at_most(vec a, vec b) {
    unsigned lanes = 0;
    for (int i = 0; i < LANES; i++) lanes |= (unsigned)(a.lane[i] <= b.lane[i]) << i;
    return lanes;
}

INLINE vec mantissa(vec a, vec *exponent) {
    uint64_t bits[LANES];
    memcpy(bits, &a, sizeof a);
    for (int i = 0; i < LANES; i++) {
        exponent->lane[i] += (int)(bits[i] >> 52) - 1023;
        bits[i] = (bits[i] & 0xFFFFFFFFFFFFFu) | (uint64_t)1023 << 52;
    }
    memcpy(&a, bits, sizeof a);
    return a;
}

#endif

#define ZERO splat(0)

INLINE double *lanes_of(vec *a) { return (double *)a; }
INLINE unsigned is_positive(vec a) { return ALL_LANES & ~at_most(a, ZERO); }

INLINE void clear(vec *out, int count) {
    for (int i = 0; i < count; i++) out[i] = ZERO;
}

INLINE void copy(vec *out, const vec *a, int count) {
    for (int i = 0; i < count; i++) out[i] = add(a[i], ZERO); /* A plain assignment would become a call of memcpy. */
}

/* Set out to the symmetric matrix with the lower triangle of a, which it may be. */
INLINE void mirror(vec *out, const vec *a, int m) {
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) {
            const vec value = add(a[i * m + j], ZERO);
            out[i * m + j] = value, out[j * m + i] = value;
        }
}

/* The inner product of a with every step-th element of b. */
INLINE vec dot(const vec *a, const vec *b, int step, int count) {
    vec even = ZERO, odd = ZERO;
    int i = 0;
    for (; i + 1 < count; i += 2) {
        even = add_product(even, a[i], b[i * step]);
        odd = add_product(odd, a[i + 1], b[(i + 1) * step]);
    }
    if (i < count) even = add_product(even, a[i], b[i * step]);
    return add(even, odd);
}

#endif
