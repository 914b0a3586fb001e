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
    Pattern transition, transposed, design, state_coef, obs_coef, state_cov;
    Pattern free_transition, free_design, free_state_coef, free_obs_coef, free_state_cov, free_obs_cov;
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
    /* For each row (x, u), and the innovations of each series. */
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

/* Row i of a sparse matrix times x. */
INLINE vec row_times(const vec *matrices, Pattern pattern, int i, const vec *x) {
    vec sum = ZERO;
    EACH_IN_ROW(e, pattern, i) sum = add_product(sum, matrices[e->place], x[e->column]);
    return sum;
}

/* Row i of a sparse matrix times the count columns of x, whose entry (j, c) is x[j * down + c * across]. */
INLINE void row_times_matrix(
    vec *out, const vec *matrices, Pattern pattern, int i, const vec *x, int down, int across, int count
) {
    int c = 0;
    for (; c + 4 <= count; c += 4) {
        vec s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
        EACH_IN_ROW(e, pattern, i) {
            const vec weight = matrices[e->place], *own = x + e->column * down + c * across;
            s0 = add_product(s0, weight, own[0]), s1 = add_product(s1, weight, own[across]);
            s2 = add_product(s2, weight, own[2 * across]), s3 = add_product(s3, weight, own[3 * across]);
        }
        out[c] = s0, out[c + 1] = s1, out[c + 2] = s2, out[c + 3] = s3;
    }
    if (c == count) return;
    vec s0 = ZERO, s1 = ZERO, s2 = ZERO;
    EACH_IN_ROW(e, pattern, i) {
        const vec weight = matrices[e->place], *own = x + e->column * down + c * across;
        s0 = add_product(s0, weight, own[0]);
        if (c + 1 < count) s1 = add_product(s1, weight, own[across]);
        if (c + 2 < count) s2 = add_product(s2, weight, own[2 * across]);
    }
    out[c] = s0;
    if (c + 1 < count) out[c + 1] = s1;
    if (c + 2 < count) out[c + 2] = s2;
}

/* out = M x M' for a sparse M and a symmetric x, both m by m. half is left holding M x. */
INLINE void sandwich(vec *out, vec *half, const vec *matrices, Pattern pattern, const vec *x, int m) {
    for (int i = 0; i < m; i++) row_times_matrix(half + i * m, matrices, pattern, i, x, m, 1, m);
    for (int i = 0; i < m; i++) {
        row_times_matrix(out + i * m, matrices, pattern, i, half, 1, m, i + 1);
        for (int j = 0; j < i; j++) out[j * m + i] = out[i * m + j];
    }
}

#endif
