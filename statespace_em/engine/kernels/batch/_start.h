/* What precedes the first row: the check of the covariances, and the stationary moments with their gradient. */
#ifndef SSEM_START_H
#define SSEM_START_H

#include "_model.h"

/* The lanes in which a matrix becomes positive definite when its diagonal grows by a rounding error. */
static unsigned is_semidefinite(const vec *matrix, int m, vec *work) {
    unsigned lanes = ALL_LANES;
    copy(work, matrix, m * m);
    for (int j = 0; j < m; j++) work[j * m + j] = mul(work[j * m + j], splat(1 + 1e-10));
    for (int j = 0; j < m; j++) {
        vec pivot = work[j * m + j];
        unsigned positive = is_positive(pivot);
        vec inverse = choose(positive, divide(splat(1), pivot), ZERO);
        lanes &= at_most(ZERO, pivot);
        for (int i = j + 1; i < m; i++) {
            unsigned is_zero = at_most(magnitude(work[i * m + j]), ZERO);
            vec factor = mul(work[i * m + j], inverse);
            lanes &= positive | is_zero;
            if (is_zero == ALL_LANES) continue;
            for (int c = j + 1; c <= i; c++) work[i * m + c] = sub_product(work[i * m + c], factor, work[c * m + j]);
        }
    }
    return lanes;
}

static vec inherited_variance(const Group *g, int i, const vec *variance) {
    vec total = ZERO;
    EACH_IN_ROW(e, g->transition, i) {
        vec weight = g->matrices[e->place];
        if (e->column != i) total = add_product(total, mul(weight, weight), variance[e->column]);
    }
    return total;
}

/* Give each state a variance, so that tolerances follow the units: that of its own noise, or of its parents'. */
static void measure_states(Group *g) {
    const int m = g->m;
    vec *own = g->column[0];
    for (int i = 0; i < m; i++) own[i] = magnitude(g->matrices[g->at_state_cov + i * m + i]);
    for (unsigned spreading = 1; spreading;) {
        spreading = 0;
        for (int i = 0; i < m; i++) {
            unsigned lacking = at_most(own[i], ZERO);
            if (lacking) own[i] = choose(lacking, inherited_variance(g, i, own), own[i]);
            spreading |= lacking & is_positive(own[i]);
        }
    }
    for (int i = 0; i < m; i++) g->typical[i] = larger(own[i], mul(splat(0.01), inherited_variance(g, i, own)));
}

/* out = a b, where entry (i, j) of a is a[i * down + j * across]. With lower, the lower triangle is added to out. */
static void multiply(vec *out, const vec *a, int down, int across, const vec *b, int b_down, int b_across, int s,
                     int lower) {
    for (int i = 0; i < s; i++) {
        const int count = lower ? i + 1 : s;
        for (int j = 0; j < count; j += 4) {
            /* Columns beyond the last repeat it, and are not stored. */
            const int last = count - 1 - j;
            const vec *b0 = b + j * b_across, *b1 = b0 + (last < 1 ? last : 1) * b_across;
            const vec *b2 = b0 + (last < 2 ? last : 2) * b_across, *b3 = b0 + (last < 3 ? last : 3) * b_across;
            vec s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO, *own = out + i * s + j;
            for (int c = 0; c < s; c++) {
                vec weight = a[i * down + c * across];
                s0 = add_product(s0, weight, b0[c * b_down]), s1 = add_product(s1, weight, b1[c * b_down]);
                s2 = add_product(s2, weight, b2[c * b_down]), s3 = add_product(s3, weight, b3[c * b_down]);
            }
            own[0] = lower ? add(own[0], s0) : s0;
            if (last > 0) own[1] = lower ? add(own[1], s1) : s1;
            if (last > 1) own[2] = lower ? add(own[2], s2) : s2;
            if (last > 2) own[3] = lower ? add(own[3], s3) : s3;
        }
    }
}

/* Replace a symmetric x by the sum of A^j x A'^j over the stationary states, or of A'^j x A^j if transposed. */
static void solve_lyapunov(const Group *g, vec *x, int transposed) {
    const int s = g->n_stationary, down = transposed ? 1 : s, across = transposed ? s : 1;
    for (const vec *power = g->powers; power < g->powers + g->n_powers * s * s; power += s * s) {
        multiply(g->square[3], power, down, across, x, s, 1, s, 0);
        multiply(x, g->square[3], s, 1, power, across, down, s, 1);
        for (int i = 0; i < s; i++)
            for (int j = 0; j < i; j++) x[j * s + i] = x[i * s + j];
    }
}

/* Replace x by (I - A)^-1 x over the stationary states, or by (I - A')^-1 x if transposed. */
static void sum_powers(const Group *g, vec *x, int transposed) {
    const int s = g->n_stationary;
    vec *step = g->square[3];
    for (const vec *power = g->powers; power < g->powers + g->n_powers * s * s; power += s * s) {
        for (int i = 0; i < s; i++) step[i] = transposed ? dot(x, power + i, s, s) : dot(x, power + i * s, 1, s);
        for (int i = 0; i < s; i++) x[i] = add(x[i], step[i]);
    }
}

/* The largest entry of a map between states, each measured in its own scale. */
static vec size_of(const vec *power, const vec *scale, int s) {
    vec size = ZERO;
    for (int i = 0; i < s; i++) {
        vec in_row = ZERO;
        for (int j = 0; j < s; j++) in_row = larger(in_row, mul(magnitude(power[i * s + j]), scale[j]));
        size = larger(size, divide(in_row, scale[i]));
    }
    return size;
}

/* Square the stationary states' transition until it vanishes. A lane that is done has zeros, which add nothing. */
static void square_transition(Group *g, const vec *scale) {
    const int s = g->n_stationary;
    unsigned active = g->feasible;
    vec *power = g->powers;
    for (int i = 0; i < s; i++)
        for (int j = 0; j < s; j++) power[i * s + j] = g->matrices[g->stationary[i] * (g->m + g->k) + g->stationary[j]];
    for (g->n_powers = 1;; g->n_powers++, power += s * s) {
        vec size = size_of(power, scale, s);
        /* The square of a power this small is below rounding. */
        active &= ~at_most(size, splat(3e-9));
        g->feasible &= ~active | (g->n_powers > MOST_SQUARINGS ? 0 : at_most(size, splat(1e60)));
        if (!(active &= g->feasible)) return;
        multiply(power + s * s, power, s, 1, power, s, 1, s, 0);
        if (active != ALL_LANES)
            for (int i = s * s; i < 2 * s * s; i++) power[i] = choose(active, power[i], ZERO);
    }
}

/* Set the covariance of x[0]. Squaring loses digits where the powers grow before they decay. */
static void start_covariance(Group *g) {
    const int m = g->m, s = g->n_stationary, *states = g->stationary;
    vec *cov = g->square[0], *scale = g->column[0];
    for (int i = 0; i < m; i++)
        for (int j = 0; j < m; j++)
            g->cov0[i * m + j] =
                g->kinds[i] == KNOWN && g->kinds[j] == KNOWN ? g->matrices[g->at_cov + i * m + j] : ZERO;
    if (!s) return;
    for (int i = 0; i < s; i++) {
        scale[i] = choose(is_positive(g->typical[states[i]]), root(g->typical[states[i]]), splat(1));
        for (int j = 0; j < s; j++) cov[i * s + j] = g->matrices[g->at_state_cov + states[i] * m + states[j]];
    }
    square_transition(g, scale);
    if (!g->feasible) return;
    solve_lyapunov(g, cov, 0);
    for (int i = 0; i < s; i++) {
        scale[i] = choose(is_positive(cov[i * s + i]), root(cov[i * s + i]), scale[i]);
        for (int j = 0; j < s; j++) g->cov0[states[i] * m + states[j]] = cov[i * s + j];
    }
    for (const vec *power = g->powers; power < g->powers + g->n_powers * s * s; power += s * s)
        g->ill_conditioned |= g->feasible & ~at_most(size_of(power, scale, s), splat(g->most_growth));
}

INLINE int has_stationary_mean(const Group *g) { return g->n_stationary && g->state_input.count; }

/* Set the mean of x[0], given the inputs of the first row. */
static void start_mean(const Group *g, vec *mean, const vec *u) {
    const int m = g->m, k = g->k, s = g->n_stationary;
    vec *own = g->column[0];
    for (int i = 0; i < m; i++) mean[i] = g->kinds[i] == KNOWN ? g->matrices[g->at_mean + i] : ZERO;
    if (!has_stationary_mean(g)) return;
    for (int i = 0; i < s; i++) own[i] = dot(u, g->matrices + g->stationary[i] * (m + k) + m, 1, k);
    sum_powers(g, own, 0);
    for (int i = 0; i < s; i++) mean[g->stationary[i]] = own[i];
}

/* Carry the gradient r of the stationary mean back to the transition and the coefficients of the inputs. */
static void pull_mean(Group *g, const vec *r, const vec *u) {
    const int m = g->m, k = g->k, s = g->n_stationary, *states = g->stationary;
    vec *mean = g->square[0], *own = g->square[1];
    start_mean(g, mean, u);
    for (int i = 0; i < s; i++) own[i] = r[states[i]];
    sum_powers(g, own, 1);
    for (int i = 0; i < s; i++) {
        vec *row = g->gradient + states[i] * (m + k);
        for (int j = 0; j < s; j++) row[states[j]] = add_product(row[states[j]], own[i], mean[states[j]]);
        for (int j = 0; j < k; j++) row[m + j] = add_product(row[m + j], own[i], u[j]);
    }
}

/* Carry the gradient of the stationary covariance back to the transition and the noise. */
static void pull_covariance(Group *g) {
    const int m = g->m, s = g->n_stationary, *states = g->stationary;
    vec *x = g->square[0], *cov = g->square[1], *moved = g->square[2];
    for (int i = 0; i < s; i++)
        for (int j = 0; j < s; j++) {
            vec *own = g->gradient + g->at_cov + states[i] * m + states[j];
            x[i * s + j] = *own, *own = ZERO, cov[i * s + j] = g->cov0[states[i] * m + states[j]];
        }
    solve_lyapunov(g, x, 1);
    multiply(moved, g->powers, s, 1, cov, s, 1, s, 0);
    multiply(cov, x, s, 1, moved, s, 1, s, 0);
    for (int i = 0; i < s; i++)
        for (int j = 0; j < s; j++) {
            vec *coef = g->gradient + states[i] * (m + g->k) + states[j];
            vec *noise = g->gradient + g->at_state_cov + states[i] * m + states[j];
            *coef = add_product(*coef, splat(2), cov[i * s + j]), *noise = add(*noise, x[i * s + j]);
        }
}

#endif
