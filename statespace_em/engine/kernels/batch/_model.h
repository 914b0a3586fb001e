/* What the problems of a batch share, the workspace of one group of them, and products with sparse matrices. */
#ifndef SSEM_MODEL_H
#define SSEM_MODEL_H

#include <stddef.h>

#include "_lanes.h"

/* The start of a state, in the order of engine.KINDS. */
enum { KNOWN, STATIONARY, DIFFUSE, FIRST };
/* An entry of the packed matrices is zero in all problems, the same in all, or depends on their parameters. */
enum { ABSENT, FIXED, FREE };

/* Beyond this size a product of two numbers could overflow. */
#define HUGE_ENTRY 1e150
/* The doubling sums 2^44 rows, as in the engine. A root closer to 1 than that counts as 1. */
#define MOST_SQUARINGS 44

/* Up to this many states, the passes are compiled for each number and take the matrices as dense. Their loops then
 * unroll, and their temporaries can stay in registers. */
#ifdef __AVX2__
#define MOST_DENSE 4
#else
#define MOST_DENSE 0
#endif
#define IS_DENSE(m) ((m) <= MOST_DENSE)
/* Declare a vector or matrix of the m states: on the stack if they are dense, and otherwise in the given workspace. */
#define TEMPORARY(name, workspace) \
    vec name##_on_stack[MOST_DENSE * MOST_DENSE + 1], *const name = IS_DENSE(m) ? name##_on_stack : (workspace)

typedef struct { int row, column, place; } Entry;

/* Some entries of a matrix, by rows: row i has entries[start[i]] up to entries[start[i + 1]]. */
typedef struct { int count, *start; Entry *entries; } Pattern;

/* values[target] += weight * values[left] * values[right] */
typedef struct { int target, left, right; double weight; } Term;

typedef struct {
    /* States, channels, inputs and stacked rows; the first row of each panel; rows left out of each's likelihood. */
    int m, n, k, rows, n_panels, burn;
    const int *starts, *kinds;
    const unsigned char *roles;
    /* values holds 1, the parameters, intermediate results, and from offset on the matrices and a term of llf. */
    int n_params, n_terms, n_values, offset;
    const Term *terms;
    /* The data of all sets, and the distances between sets. */
    const double *all_y, *all_u;
    ptrdiff_t y_step, u_step;
    double most_growth;

    /* The remaining fields are set by lay_out. First, the places of the packed matrices. */
    int at_obs_coef, at_state_cov, at_obs_cov, at_mean, at_cov, size;
    Pattern transition, transposed, design, state_input, obs_input, state_cov;
    Pattern free_transition, free_design, free_state_input, free_obs_input, free_state_cov, free_obs_cov;
    /* The stationary and the diffuse states, the states with a free coefficient, and the place of each among those. */
    int n_stationary, n_diffuse, n_kept, *stationary, *diffuse, *kept, *kept_place;

    /* The group's data, zero where missing, and for each cell the lanes that observe it. */
    ptrdiff_t sets[LANES];
    vec *y, *u;
    unsigned char *seen;
    vec *values, *adjoints, *matrices, *gradient;
    /* A variance typical of each state, the covariance of x[0], and the transition's powers of two. */
    vec *typical, *cov0, *powers;
    int n_powers;
    /* Row t has its gains and filtered covariance in slot[t + 1], and slot 0 is that of x[0]. */
    int *slot;
    vec *gains, *filtered;
    /* The mean of the state in each row, and the innovations of each series. */
    vec *means, *innovations;
    /* What the covariances take from the gradient in one row, and in one panel. */
    vec *row_terms, *panel_terms;
    vec *square[4], *column[4], *gram, *offsets;
    /* The lanes that have a likelihood so far, and those that are ill-conditioned. */
    unsigned feasible, ill_conditioned;
} Group;

#define EACH_ENTRY(e, pattern) \
    for (const Entry *e = (pattern).entries, *end = e + (pattern).count; e < end; e++)
#define EACH_IN_ROW(e, pattern, i) \
    for (const Entry *e = (pattern).entries + (pattern).start[i], *end = (pattern).entries + (pattern).start[(i) + 1]; \
         e < end; e++)

/* The columns j of row i that the pattern has, or if the m states are dense, all of the first width. */
#define EACH_COLUMN(j, pattern, i, width) \
    for (int at = IS_DENSE(m) ? 0 : (pattern).start[i], end = IS_DENSE(m) ? (width) : (pattern).start[(i) + 1], j; \
         at < end && (j = IS_DENSE(m) ? at : (pattern).entries[at].column, 1); at++)

/* Row i of a sparse matrix, whose entry j is row[j * step], times the count columns of x, whose entry (j, c) is
 * x[j * down + c * across]. */
INLINE void row_times_matrix(
    vec *out, const vec *row, int step, Pattern pattern, int i, const vec *x, int down, int across, int count, int m
) {
    int c = 0;
    for (; c + 4 <= count; c += 4) {
        vec s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
        EACH_COLUMN(j, pattern, i, m) {
            const vec weight = row[j * step], *own = x + j * down + c * across;
            s0 = add_product(s0, weight, own[0]), s1 = add_product(s1, weight, own[across]);
            s2 = add_product(s2, weight, own[2 * across]), s3 = add_product(s3, weight, own[3 * across]);
        }
        out[c] = s0, out[c + 1] = s1, out[c + 2] = s2, out[c + 3] = s3;
    }
    if (c == count) return;
    vec s0 = ZERO, s1 = ZERO, s2 = ZERO;
    EACH_COLUMN(j, pattern, i, m) {
        const vec weight = row[j * step], *own = x + j * down + c * across;
        s0 = add_product(s0, weight, own[0]);
        if (c + 1 < count) s1 = add_product(s1, weight, own[across]);
        if (c + 2 < count) s2 = add_product(s2, weight, own[2 * across]);
    }
    out[c] = s0;
    if (c + 1 < count) out[c + 1] = s1;
    if (c + 2 < count) out[c + 2] = s2;
}

/* The count rows of a dense matrix with m columns, times the vector whose entry j is x[j * step]. */
INLINE void matrix_times(vec *out, const vec *matrix, const vec *x, int step, int count, int m) {
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        const vec *rows = matrix + i * m;
        vec s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
        for (int j = 0; j < m; j++) {
            const vec weight = x[j * step];
            s0 = add_product(s0, weight, rows[j]), s1 = add_product(s1, weight, rows[m + j]);
            s2 = add_product(s2, weight, rows[2 * m + j]), s3 = add_product(s3, weight, rows[3 * m + j]);
        }
        out[i] = s0, out[i + 1] = s1, out[i + 2] = s2, out[i + 3] = s3;
    }
    for (; i < count; i++) out[i] = dot(matrix + i * m, x, step, m);
}

/* Set the lower triangle of out to that of A x A', or if transposed of A' x A, for the transition A and a symmetric x.
 * half is left holding the product of the first two factors. */
INLINE void sandwich(const Group *g, vec *out, vec *half, const vec *x, int transposed, int m) {
    const Pattern pattern = transposed ? g->transposed : g->transition;
    const int down = transposed ? 1 : m + g->k, across = transposed ? m + g->k : 1;
    for (int i = 0; i < m; i++)
        row_times_matrix(half + i * m, g->matrices + i * down, across, pattern, i, x, m, 1, m, m);
    for (int i = 0; i < m; i++)
        row_times_matrix(out + i * m, g->matrices + i * down, across, pattern, i, half, 1, m, i + 1, m);
}

#endif
