/* Vectorised kernels for small row-major matrices.
 *
 * Rows are padded with zeros to a multiple of four doubles, and every kernel keeps that padding zero, so
 * loops run over whole vectors and need no remainder. Only the left factor of a product may have a
 * column stride other than one (a transposed view).
 */
#ifndef SSEM_KERNELS_H
#define SSEM_KERNELS_H

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

#include "_vector.h"

/* Inlined into the time loops where a vector is one register and constant sizes can be told; elsewhere that only
 * slows the build. */
#if defined(__AVX2__) && defined(SSEM_GNU_C)
#define SSEM_HOT SSEM_INLINE
#else
#define SSEM_HOT SSEM_NOINLINE
#endif

#ifdef SSEM_CHECK_BOUNDS
#define SSEM_REQUIRE(ok) \
    do { if (!(ok)) { fprintf(stderr, "%s: %s is false\n", __func__, #ok); abort(); } } while (0)
#else
#define SSEM_REQUIRE(ok) ((void)0)
#endif

typedef struct { double *p; ptrdiff_t rows, cols, rs, cs; } Mat;
typedef struct { int *start, *column; double *value; } Sparse;

#define EACH(i, count) SSEM_UNROLL for (int i = 0; i < count; i++)
#define STORE(out, base, i, j, value) \
    do { \
        vec stored = (value); \
        if (base.p) stored = PLUS(stored, LOAD(base.p + (i) * base.rs + (j))); \
        PUT(out.p + (i) * out.rs + (j), stored); \
    } while (0)

SSEM_INLINE ptrdiff_t padded(ptrdiff_t n) { return (n + 3) & ~(ptrdiff_t)3; }

SSEM_INLINE Mat nothing(void) { return (Mat){NULL, 0, 0, 0, 1}; }

SSEM_INLINE Mat tr(Mat a) { return (Mat){a.p, a.cols, a.rows, a.cs, a.rs}; }

SSEM_INLINE double *row(Mat a, ptrdiff_t i) {
    SSEM_REQUIRE(0 <= i && i < a.rows && a.cs == 1);
    return a.p + i * a.rs;
}

SSEM_INLINE Mat rows(Mat a, ptrdiff_t first, ptrdiff_t count) {
    SSEM_REQUIRE(0 <= first && 0 <= count && first + count <= a.rows);
    return (Mat){a.p + first * a.rs, count, a.cols, a.rs, a.cs};
}

/* A matrix that is stored on its own, restated so that the compiler sees whichever sizes are constants. */
SSEM_INLINE Mat shaped(Mat a, ptrdiff_t n_rows, ptrdiff_t n_cols) {
    SSEM_REQUIRE(a.rows == n_rows && a.cols == n_cols && a.rs == padded(n_cols) && a.cs == 1);
    return (Mat){a.p, n_rows, n_cols, padded(n_cols), 1};
}

/* Unless it is a left factor, the block must start on a multiple of four and end at padding. */
SSEM_INLINE Mat columns(Mat a, ptrdiff_t first, ptrdiff_t count) {
    SSEM_REQUIRE(0 <= first && 0 <= count && first + count <= padded(a.cols));
    return (Mat){a.p + first * a.cs, a.rows, count, a.rs, a.cs};
}

/* One register tile of out = base + alpha a b, with MR and NV known at compile time. */
SSEM_INLINE void tile(const int MR, const int NV, ptrdiff_t depth, double alpha, const double *a,
                      ptrdiff_t ars, ptrdiff_t acs, const double *b, ptrdiff_t brs, const double *base,
                      ptrdiff_t srs, double *out, ptrdiff_t ors) {
    vec sum[4][8];
    EACH(i, MR)
        EACH(j, NV) sum[i][j] = ZERO;
    for (ptrdiff_t k = 0; k < depth; k++, a += acs, b += brs)
        EACH(i, MR)
            EACH(j, NV) sum[i][j] = ADD_SCALED(sum[i][j], a[i * ars], LOAD(b + 4 * j));
    if (base) {
        EACH(i, MR)
            EACH(j, NV) PUT(out + i * ors + 4 * j, ADD_SCALED(LOAD(base + i * srs + 4 * j), alpha, sum[i][j]));
    } else {
        EACH(i, MR)
            EACH(j, NV) PUT(out + i * ors + 4 * j, SCALE(alpha, sum[i][j]));
    }
}

#define TILE(MR, NV, i, j) \
    tile(MR, NV, a.cols, alpha, a.p + (i) * a.rs, a.rs, a.cs, b.p + (j), b.rs, \
         base.p ? base.p + (i) * base.rs + (j) : NULL, base.rs, out.p + (i) * out.rs + (j), out.rs)

#define STRIP(NV, j) \
    do { \
        ptrdiff_t i = 0; \
        for (; i + 4 <= out.rows; i += 4) TILE(4, NV, i, j); \
        if (out.rows - i == 3) TILE(3, NV, i, j); \
        else if (out.rows - i == 2) TILE(2, NV, i, j); \
        else if (out.rows - i == 1) TILE(1, NV, i, j); \
    } while (0)

SSEM_NOINLINE void product_wide(Mat out, Mat base, double alpha, Mat a, Mat b) {
    const ptrdiff_t width = padded(out.cols), depth = a.cols, step = 128;
    ptrdiff_t done = 0;
    do { /* a slice of the inner dimension at a time stays in the first-level cache */
        a.cols = depth - done < step ? depth - done : step;
        ptrdiff_t j = 0;
        if (out.rows == 1) {
            for (; j + 32 <= width; j += 32) TILE(1, 8, 0, j);
            for (; j + 16 <= width; j += 16) TILE(1, 4, 0, j);
        }
        for (; j + 12 <= width && width - j != 16; j += 12) STRIP(3, j);
        for (; j + 8 <= width; j += 8) STRIP(2, j);
        if (j < width) STRIP(1, j);
        a.p += step * a.cs, b.p += step * b.rs, base = out, done += step;
    } while (done < depth);
}

/* out = base + alpha a b. base may be out or nothing(); a and b must not overlap out. */
SSEM_INLINE void product(Mat out, Mat base, double alpha, Mat a, Mat b) {
    SSEM_REQUIRE(out.rows == a.rows && a.cols == b.rows && out.cols == b.cols && out.cs == 1 && b.cs == 1);
    SSEM_REQUIRE(!base.p || (base.rows == out.rows && base.cols == out.cols && base.cs == 1));
    product_wide(out, base, alpha, a, b);
}

/* NV vectors of each row of out = base + alpha a b, where b's DEPTH rows stay in registers. */
SSEM_INLINE void thin_strip(const int DEPTH, const int NV, ptrdiff_t j, Mat out, Mat base, double alpha, Mat a, Mat b) {
    vec held[8][4], sum[4];
    EACH(k, DEPTH)
        EACH(v, NV) held[k][v] = SCALE(alpha, LOAD(b.p + k * b.rs + j + 4 * v));
    for (ptrdiff_t i = 0; i < out.rows; i++) {
        EACH(v, NV) sum[v] = base.p ? LOAD(base.p + i * base.rs + j + 4 * v) : ZERO;
        EACH(k, DEPTH)
            EACH(v, NV) sum[v] = ADD_SCALED(sum[v], a.p[i * a.rs + k * a.cs], held[k][v]);
        EACH(v, NV) PUT(out.p + i * out.rs + j + 4 * v, sum[v]);
    }
}

SSEM_INLINE void thin(const int DEPTH, Mat out, Mat base, double alpha, Mat a, Mat b) {
    const ptrdiff_t width = padded(out.cols);
    ptrdiff_t j = 0;
    for (; DEPTH <= 3 && j + 16 <= width; j += 16) thin_strip(DEPTH, 4, j, out, base, alpha, a, b);
    for (; j + 8 <= width; j += 8) thin_strip(DEPTH, 2, j, out, base, alpha, a, b);
    if (j < width) thin_strip(DEPTH, 1, j, out, base, alpha, a, b);
}

/* Whether a size is small and known at compile time. */
#define IS_FEW(size) (SSEM_IS_CONSTANT(size) && (size) <= 8)

/* As product, inlined where a size is few or the result at most two vectors wide: for the bodies of time loops. */
SSEM_HOT void product_hot(Mat out, Mat base, double alpha, Mat a, Mat b) {
    SSEM_REQUIRE(out.rows == a.rows && a.cols == b.rows && out.cols == b.cols && out.cs == 1 && b.cs == 1);
    if (IS_FEW(a.cols)) thin(a.cols, out, base, alpha, a, b);
    else if (out.cols > 4 && out.cols <= 8) STRIP(2, 0);
    else if (out.cols > 0 && out.cols <= 4) STRIP(1, 0);
    else if (IS_FEW(out.rows) && out.rows <= 3) {
        const ptrdiff_t width = padded(out.cols);
        ptrdiff_t j = 0;
        for (; j + 16 <= width; j += 16) STRIP(4, j);
        for (; j + 8 <= width; j += 8) STRIP(2, j);
        if (j < width) STRIP(1, j);
    } else product(out, base, alpha, a, b);
}

SSEM_INLINE void square(const int M, double *product, double *left, double *right) {
    const Mat out = {product, M, M, padded(M), 1}, a = {left, M, M, padded(M), 1}, b = {right, M, M, padded(M), 1};
    thin(M, out, nothing(), 1, a, b);
}

/* half = x b and out = a half, for square matrices of at most 8 rows that are stored on their own. */
SSEM_NOINLINE void sandwich_few(ptrdiff_t m, double *out, double *half, double *a, double *x, double *b) {
#define CASE(M) case M: square(M, half, x, b); square(M, out, a, half); break
    switch (m) { CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); CASE(7); CASE(8); }
#undef CASE
}

SSEM_INLINE void transpose4(vec v[4]) {
    vec a = EVENS(v[0], v[1]), b = ODDS(v[0], v[1]);
    vec c = EVENS(v[2], v[3]), d = ODDS(v[2], v[3]);
    v[0] = LOW_HALVES(a, c), v[1] = LOW_HALVES(b, d);
    v[2] = HIGH_HALVES(a, c), v[3] = HIGH_HALVES(b, d);
}

/* out = base + alpha a b', by dot products: for results with few columns. */
SSEM_HOT void product_nt(Mat out, Mat base, double alpha, Mat a, Mat b) {
    SSEM_REQUIRE(out.rows == a.rows && a.cols == b.cols && out.cols == b.rows && a.cs == 1 && b.cs == 1);
    for (ptrdiff_t j = 0; j < out.cols; j += 4) {
        const ptrdiff_t left = out.cols - j;
        const double *b0 = b.p + j * b.rs, *b1 = left > 1 ? b0 + b.rs : b0;
        const double *b2 = left > 2 ? b1 + b.rs : b0, *b3 = left > 3 ? b2 + b.rs : b0;
        const vec weight = VECTOR(alpha, left > 1 ? alpha : 0, left > 2 ? alpha : 0, left > 3 ? alpha : 0);
        for (ptrdiff_t i = 0; i < out.rows; i++) {
            vec s[4] = {ZERO, ZERO, ZERO, ZERO};
            for (ptrdiff_t k = 0; k < a.cols; k += 4) {
                vec x = LOAD(a.p + i * a.rs + k);
                s[0] = ADD_PRODUCT(s[0], x, LOAD(b0 + k)), s[1] = ADD_PRODUCT(s[1], x, LOAD(b1 + k));
                s[2] = ADD_PRODUCT(s[2], x, LOAD(b2 + k)), s[3] = ADD_PRODUCT(s[3], x, LOAD(b3 + k));
            }
            vec low = PLUS(EVENS(s[0], s[1]), ODDS(s[0], s[1]));
            vec high = PLUS(EVENS(s[2], s[3]), ODDS(s[2], s[3]));
            STORE(out, base, i, j, TIMES(weight, PLUS(LOW_HALVES(low, high), HIGH_HALVES(low, high))));
        }
    }
}

/* out = base + alpha a'. a must not overlap out. */
SSEM_HOT void transpose_add(Mat out, Mat base, double alpha, Mat a) {
    SSEM_REQUIRE(out.rows == a.cols && out.cols == a.rows && out.cs == 1 && a.cs == 1);
    for (ptrdiff_t i = 0; i < a.rows; i += 4)
        for (ptrdiff_t j = 0; j < a.cols; j += 4) {
            vec v[4];
            EACH(k, 4) {
                v[k] = ZERO;
                if (i + k < a.rows) v[k] = LOAD(a.p + (i + k) * a.rs + j);
            }
            transpose4(v);
            EACH(k, 4)
                if (j + k < a.cols) STORE(out, base, j + k, i, SCALE(alpha, v[k]));
        }
}

/* a = (a + a') / 2 */
SSEM_NOINLINE void symmetrize(Mat a) {
    SSEM_REQUIRE(a.rows == a.cols && a.cs == 1);
    const ptrdiff_t whole = a.rows & ~(ptrdiff_t)3;
    for (ptrdiff_t i = 0; i < whole; i += 4)
        for (ptrdiff_t j = 0; j <= i; j += 4) {
            vec v[4];
            EACH(k, 4) v[k] = LOAD(a.p + (j + k) * a.rs + i);
            transpose4(v);
            EACH(k, 4) v[k] = SCALE(0.5, PLUS(v[k], LOAD(a.p + (i + k) * a.rs + j)));
            EACH(k, 4) PUT(a.p + (i + k) * a.rs + j, v[k]);
            transpose4(v);
            EACH(k, 4) PUT(a.p + (j + k) * a.rs + i, v[k]);
        }
    for (ptrdiff_t i = whole; i < a.rows; i++)
        for (ptrdiff_t j = 0; j < i; j++)
            a.p[i * a.rs + j] = a.p[j * a.rs + i] = 0.5 * (a.p[i * a.rs + j] + a.p[j * a.rs + i]);
}

/* Zero the columns from `first` on, and the padding. */
SSEM_INLINE void clear_from(Mat a, ptrdiff_t first) {
    const ptrdiff_t start = first & ~(ptrdiff_t)3, width = padded(a.cols);
    const lanes kept = FIRST_LANES(first - start);
    if (start < first)
        for (ptrdiff_t i = 0; i < a.rows; i++) PUT(a.p + i * a.rs + start, MASKED(LOAD(a.p + i * a.rs + start), kept));
    for (ptrdiff_t j = padded(first); j < width; j += 4)
        for (ptrdiff_t i = 0; i < a.rows; i++) PUT(a.p + i * a.rs + j, ZERO);
}

/* out = base + alpha a */
SSEM_INLINE void combine(Mat out, Mat base, double alpha, Mat a) {
    SSEM_REQUIRE(out.rows == a.rows && out.cols == a.cols && out.cs == 1 && a.cs == 1);
    SSEM_REQUIRE(!base.p || (base.rows == out.rows && base.cols == out.cols && base.cs == 1));
    for (ptrdiff_t i = 0; i < out.rows; i++)
        for (ptrdiff_t j = 0; j < out.cols; j += 4) STORE(out, base, i, j, SCALE(alpha, LOAD(a.p + i * a.rs + j)));
}

/* out += alpha a, for the bodies of time loops. */
SSEM_HOT void add_hot(Mat out, double alpha, Mat a) {
    SSEM_REQUIRE(out.rows == a.rows && out.cols == a.cols && out.cs == 1 && a.cs == 1);
    const ptrdiff_t width = padded(out.cols);
    ptrdiff_t j = 0;
#define ADD(NV) \
    for (; j + 4 * NV <= width; j += 4 * NV) \
        for (ptrdiff_t i = 0; i < out.rows; i++) \
            EACH(v, NV) ADD_TO(out.p + i * out.rs + j + 4 * v, SCALE(alpha, LOAD(a.p + i * a.rs + j + 4 * v)))
    ADD(8);
    ADD(2);
    ADD(1);
#undef ADD
}

/* Ask for a small matrix ahead of its use. Processors foresee a sweep over several arrays poorly. */
SSEM_INLINE void prefetch(Mat a) {
    for (ptrdiff_t at = 0; at < a.rows * a.rs && at < 64; at += 8) SSEM_PREFETCH(a.p + at);
    SSEM_SIDE_EFFECT(); /* or GCC drops the call as one without effect */
}

/* y += alpha x over n doubles, rounded up to whole vectors. */
SSEM_INLINE void axpy(ptrdiff_t n, double alpha, const double *x, double *y) {
    for (ptrdiff_t j = 0; j < n; j += 4) ADD_TO(y + j, SCALE(alpha, LOAD(x + j)));
}

/* y = alpha x over n doubles, rounded up to whole vectors. */
SSEM_INLINE void scaled(ptrdiff_t n, double alpha, const double *x, double *y) {
    for (ptrdiff_t j = 0; j < n; j += 4) PUT(y + j, SCALE(alpha, LOAD(x + j)));
}

SSEM_INLINE void sparse_strip(const int NV, ptrdiff_t j, Mat out, Mat base, double alpha, Sparse a, Mat b) {
    for (ptrdiff_t i = 0; i < out.rows; i++) {
        vec sum[8];
        EACH(v, NV) sum[v] = ZERO;
        for (int k = a.start[i]; k < a.start[i + 1]; k++) {
            SSEM_REQUIRE(a.column[k] < b.rows);
            const double weight = alpha * a.value[k], *source = b.p + a.column[k] * b.rs + j;
            EACH(v, NV) sum[v] = ADD_SCALED(sum[v], weight, LOAD(source + 4 * v));
        }
        EACH(v, NV) STORE(out, base, i, j + 4 * v, sum[v]);
    }
}

/* out = base + alpha a b for a in compressed rows: companion and block matrices cost their non-zeros. */
static inline void product_sparse(Mat out, Mat base, double alpha, Sparse a, Mat b) {
    SSEM_REQUIRE(out.cols == b.cols && out.cs == 1 && b.cs == 1);
    const ptrdiff_t width = padded(out.cols);
    ptrdiff_t j = 0;
    for (; j + 32 <= width; j += 32) sparse_strip(8, j, out, base, alpha, a, b);
    for (; j + 16 <= width; j += 16) sparse_strip(4, j, out, base, alpha, a, b);
    for (; j + 8 <= width; j += 8) sparse_strip(2, j, out, base, alpha, a, b);
    if (j < width) sparse_strip(1, j, out, base, alpha, a, b);
}

#endif
