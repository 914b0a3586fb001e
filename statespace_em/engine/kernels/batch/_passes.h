/* The filter and the disturbance smoother of one panel, with the channels taken one at a time.
 *
 * The notation is that of docs/engine.md. Covariances and means have passes of their own. Until the end, the gradient
 * of a covariance matrix holds twice its lower triangle. The number of states m is an argument, so that it can be a
 * constant.
 */
#ifndef SSEM_PASSES_H
#define SSEM_PASSES_H

#include "_start.h"

/* A covariance is held once a row changes it by less than this share. That is just above the rounding of a row. */
#define STEADY 1e-13

/* For each channel a slot holds the gain, the inverse forecast variance and the variance; 0, 0 and 1 at a gap. */
INLINE vec *gains_at(const Group *g, int slot, int m) { return g->gains + (ptrdiff_t)slot * g->n * (m + 2); }

/* The rows of the filtered covariance that belong to the kept states. */
INLINE vec *filtered_at(const Group *g, int slot, int m) { return g->filtered + (ptrdiff_t)slot * g->n_kept * m; }

/* Return whether next is close to last in every lane. The lanes in which it is are set to last exactly.
 *
 * Such a lane then repeats itself whether or not later rows are computed, so it does not depend on its neighbours.
 */
INLINE int hold(const Group *g, vec *next, const vec *last, const vec *typical, int m) {
    vec *bound = g->column[0];
    unsigned close = g->feasible;
    for (int i = 0; i < m && close; i++) {
        bound[i] = mul(splat(STEADY), typical ? add(last[i * m + i], typical[i]) : last[i * m + i]);
        close &= at_most(magnitude(sub(next[i * m + i], last[i * m + i])), bound[i]);
    }
    for (int i = 1; i < m && close; i++)
        for (int j = 0; j < i; j++) {
            vec change = sub(next[i * m + j], last[i * m + j]);
            close &= at_most(mul(change, change), mul(bound[i], bound[j]));
        }
    if (close)
        for (int i = 0; i < m * m; i++) next[i] = choose(close, last[i], next[i]);
    return close == g->feasible;
}

INLINE void predict(const Group *g, vec *out, const vec *filtered, int m) {
    sandwich(out, g->square[3], g->matrices, g->transition, filtered, m);
    EACH_ENTRY(e, g->state_cov) {
        vec sum = add(out[e->row * m + e->column], g->matrices[e->place]);
        out[e->row * m + e->column] = sum, out[e->column * m + e->row] = sum;
    }
}

/* Condition the predicted covariance on the cells of one row, and store the gains. */
INLINE void update(Group *g, vec *filtered, vec *gain, const vec *predicted, const unsigned char *seen, int m) {
    const vec *matrices = g->matrices, *before = predicted;
    vec *cross = g->column[0];
    unsigned feasible = g->feasible;
    for (int i = 0, n = g->n; i < n; i++, gain += m + 2, before = filtered) {
        vec variance = matrices[g->at_obs_cov + i * n + i], reach = variance;
        row_times_matrix(cross, matrices, g->design, i, before, m, 1, m);
        EACH_IN_ROW(e, g->design, i) {
            vec loading = matrices[e->place];
            variance = add_product(variance, loading, cross[e->column]);
            reach = add_product(reach, mul(loading, loading), predicted[e->column * (m + 1)]);
        }
        vec least = add_product(splat(1 / HUGE_ENTRY), splat(1e-15), reach), inverse = divide(splat(1), variance);
        feasible &= ~seen[i] | (at_most(least, variance) & at_most(variance, splat(HUGE_ENTRY)));
        if (seen[i] != ALL_LANES)
            inverse = choose(seen[i], inverse, ZERO), variance = choose(seen[i], variance, splat(1));
        gain[m] = inverse, gain[m + 1] = variance;
        for (int j = 0; j < m; j++) {
            vec own = gain[j] = mul(cross[j], inverse);
            for (int c = 0; c <= j; c++) {
                vec value = sub_product(before[j * m + c], own, cross[c]);
                filtered[j * m + c] = value, filtered[c * m + j] = value;
            }
        }
    }
    g->feasible = feasible;
}

INLINE void keep_rows(const Group *g, int slot, const vec *cov, int m) {
    for (int j = 0; j < g->n_kept; j++) copy(filtered_at(g, slot, m) + j * m, cov + g->kept[j] * m, m);
}

INLINE void filter_covariances(Group *g, int first, int length, int keeps, int m) {
    const int n = g->n, *kinds = g->kinds;
    const unsigned char *seen = g->seen + (ptrdiff_t)first * n;
    vec *predicted = g->square[0], *next = g->square[1];
    keep_rows(g, g->slot[0] = 0, g->cov0, m);
    predict(g, predicted, g->cov0, m);
    for (int i = 0; i < m; i++) {
        /* Any variance may be added to a diffuse state; this one keeps the first forecasts regular. */
        if (kinds[i] == DIFFUSE) predicted[i * m + i] = add(predicted[i * m + i], g->typical[i]);
        for (int j = 0; j < m && kinds[i] == FIRST; j++)
            predicted[i * m + j] = predicted[j * m + i] = kinds[j] == FIRST ? g->matrices[g->at_cov + i * m + j] : ZERO;
    }
    for (int t = 0, slot = 0, is_steady = 0; t < length; t++, seen += n) {
        if (!is_steady || memcmp(seen, seen - n, n)) {
            vec *last = predicted, *filtered = keeps && g->n_kept == m ? filtered_at(g, slot + 1, m) : g->square[2];
            update(g, filtered, gains_at(g, ++slot, m), predicted, seen, m);
            if (keeps && g->n_kept < m) keep_rows(g, slot, filtered, m);
            predict(g, next, filtered, m);
            is_steady = hold(g, next, last, g->typical, m);
            predicted = next, next = last;
        }
        g->slot[t + 1] = slot;
    }
}

/* Minus twice the log-likelihood, as a sum and a product: squares + log(mantissa) + exponent log 2. */
typedef struct { vec squares, mantissa, exponent; } Deviance;

/* Filter the data or, if series > 0, zeros. offsets are added to the diffuse states of x[1]. */
INLINE void filter_means(Group *g, int first, int length, int series, const vec *offsets, Deviance *deviance, int m) {
    const int n = g->n, k = g->k, width = m + k;
    const vec *matrices = g->matrices, *y = g->y + (ptrdiff_t)first * n, *u = g->u + (ptrdiff_t)first * k;
    const Pattern state_coef = g->state_coef, obs_coef = g->obs_coef;
    vec *x = g->means, *innovation = g->innovations + (ptrdiff_t)series * length * n;
    Deviance sum = *deviance;
    if (series) clear(x, m);
    else start_mean(g, x, u);
    for (int t = 0; t < length; t++, y += n, u += k) {
        const vec *gain = gains_at(g, g->slot[t + 1], m), *before = x;
        for (int j = 0; j < k; j++) x[m + j] = x[width + m + j] = series ? ZERO : u[j];
        x += width;
        for (int j = 0; j < m; j++) x[j] = row_times(matrices, state_coef, j, before);
        if (t == 0) {
            for (int j = 0; j < g->n_diffuse; j++) x[g->diffuse[j]] = add(x[g->diffuse[j]], offsets[j]);
            for (int j = 0; j < m; j++)
                if (g->kinds[j] == FIRST) x[j] = series ? ZERO : matrices[g->at_mean + j];
        }
        for (int i = 0; i < n; i++, gain += m + 2) {
            vec v = *innovation++ = sub(series ? ZERO : y[i], row_times(matrices, obs_coef, i, x));
            for (int j = 0; j < m; j++) x[j] = add_product(x[j], gain[j], v);
            sum.squares = add_product(sum.squares, mul(v, gain[m]), v);
            sum.mantissa = mantissa(mul(sum.mantissa, gain[m + 1]), &sum.exponent);
        }
    }
    *deviance = sum;
}

/* Add r r' to the gradient of the initial covariance and r to that of the mean, for the states of one kind. */
static void add_start_terms(Group *g, const vec *r, int kind, int series) {
    const int m = g->m;
    for (int i = 0; i < m; i++) {
        if (g->kinds[i] != kind) continue;
        vec *mean = g->gradient + g->at_mean + i, *row = g->gradient + g->at_cov + i * m;
        if (!series && kind != STATIONARY) *mean = add(*mean, r[i]);
        for (int j = 0; j <= i; j++)
            if (g->kinds[j] == kind) row[j] = add_product(row[j], r[i], r[j]);
    }
}

/* Turn the kept states of the filtered mean x into smoothed ones. */
INLINE void smooth_state(const Group *g, vec *x, int slot, const vec *r, int m) {
    const vec *filtered = filtered_at(g, slot, m);
    for (int j = 0; j < g->n_kept; j++) x[g->kept[j]] = add(x[g->kept[j]], dot(filtered + j * m, r, 1, m));
}

INLINE void add_outer(vec *gradient, Pattern pattern, const vec *left, const vec *right) {
    EACH_ENTRY(e, pattern) gradient[e->place] = add_product(gradient[e->place], left[e->row], right[e->column]);
}

/* Add to the gradient the products of the smoothed means of the series that was filtered last. */
INLINE void smooth_means(Group *g, int first, int length, int series, int m) {
    const int n = g->n, k = g->k, width = m + k;
    const vec *matrices = g->matrices, *innovations = g->innovations + (ptrdiff_t)series * length * n;
    const Pattern design = g->design, transposed = g->transposed;
    vec *gradient = g->gradient, *r = g->column[1], *carried = g->column[2], *errors = g->column[3];
    clear(r, m);
    for (int t = length - 1; t >= 0; t--) {
        vec *x = g->means + (ptrdiff_t)(t + 1) * width, *before = x - width, *spent = r;
        const vec *gain = gains_at(g, g->slot[t + 1] + 1, m);
        for (int i = n - 1; i >= 0; i--) {
            gain -= m + 2;
            vec error = errors[i] = sub(mul(innovations[(ptrdiff_t)t * n + i], gain[m]), dot(gain, r, 1, m));
            EACH_IN_ROW(e, design, i) r[e->column] = add_product(r[e->column], matrices[e->place], error);
        }
        /* A row of means holds the inputs of the step after it. */
        copy(x + m, before + m, k);
        add_outer(gradient, g->free_obs_coef, errors, x);
        add_outer(gradient, g->free_obs_cov, errors, errors);
        if (t == 0) {
            add_start_terms(g, r, FIRST, series);
            for (int j = 0; j < m; j++)
                if (g->kinds[j] == FIRST) r[j] = ZERO;
        }
        for (int j = 0; j < m; j++) carried[j] = row_times(matrices, transposed, j, r);
        smooth_state(g, before, g->slot[t], carried, m);
        add_outer(gradient, g->free_state_coef, r, before);
        add_outer(gradient, g->free_state_cov, r, r);
        r = carried, carried = spent;
    }
    add_start_terms(g, r, KNOWN, series);
    add_start_terms(g, r, STATIONARY, series);
    if (!series && has_stationary_mean(g)) pull_mean(g, r, g->u + (ptrdiff_t)first * k);
}

/* Take N back through the channels of one row, and write their terms of the gradient. */
INLINE void smooth_channels(const Group *g, vec *N, int slot, int m) {
    const int n = g->n, n_kept = g->free_design.count ? g->n_kept : 0;
    const vec *matrices = g->matrices, *gain = gains_at(g, slot + 1, m), *filtered = filtered_at(g, slot, m);
    vec *pulled = g->column[0], *terms = g->row_terms, *earlier = g->square[3];
    for (int i = n - 1; i >= 0; i--) {
        gain -= m + 2;
        for (int j = 0; j < m; j++) pulled[j] = dot(N + j * m, gain, 1, m);
        vec information = terms[g->at_obs_cov + i * n + i] = add(gain[m], dot(pulled, gain, 1, m));
        EACH_IN_ROW(e, g->free_design, i)
            terms[e->place] = sub(gain[e->column], dot(filtered + g->kept_place[e->column] * m, pulled, 1, m));
        /* The next channel needs the covariance as it was before this one. */
        for (int j = 0; j < n_kept && i; j++) {
            vec cross = mul(gain[g->kept[j]], gain[m + 1]);
            for (int c = 0; c < m; c++) earlier[j * m + c] = add_product(filtered[j * m + c], cross, gain[c]);
        }
        filtered = earlier;
        vec half = mul(splat(0.5), information);
        EACH_IN_ROW(e, g->design, i) pulled[e->column] = sub_product(pulled[e->column], half, matrices[e->place]);
        EACH_IN_ROW(e, g->design, i) {
            vec loading = matrices[e->place], *row = N + e->column * m, *column = N + e->column;
            vec corner = sub_product(row[e->column], add(loading, loading), pulled[e->column]);
            for (int j = 0; j < m; j++) {
                vec value = sub_product(row[j], loading, pulled[j]);
                row[j] = value, column[j * m] = value;
            }
            row[e->column] = corner;
        }
    }
}

INLINE void add_terms(vec *sums, const vec *terms, Pattern pattern) {
    EACH_ENTRY(e, pattern) sums[e->place] = add(sums[e->place], terms[e->place]);
}

/* Sum in panel_terms what the smoothed covariances take from the gradient. It does not depend on the data. */
INLINE void smooth_covariances(Group *g, int length, int m) {
    const int *slot = g->slot, *kinds = g->kinds;
    vec *later = g->square[0], *next = g->square[1], *N = g->square[2], *half = g->square[3];
    vec *terms = g->row_terms, *sums = g->panel_terms;
    clear(later, m * m), clear(sums, g->size);
    for (int t = length - 1, is_steady = 0; t >= 0; t--) {
        if (!is_steady || slot[t] != slot[t + 2]) {
            vec *last = later;
            copy(N, later, m * m);
            smooth_channels(g, N, slot[t + 1], m);
            for (int i = 0; i < m && t == 0; i++) {
                if (kinds[i] != FIRST) continue;
                for (int j = 0; j < m; j++) {
                    if (kinds[j] == FIRST && j >= i) sums[g->at_cov + j * m + i] = N[j * m + i];
                    N[i * m + j] = N[j * m + i] = ZERO;
                }
            }
            sandwich(next, half, g->matrices, g->transposed, N, m);
            const vec *filtered = filtered_at(g, slot[t], m);
            EACH_ENTRY(e, g->free_transition)
                terms[e->place] = dot(filtered + g->kept_place[e->column] * m, half + e->row, m, m);
            EACH_ENTRY(e, g->free_state_cov) terms[e->place] = N[e->row * m + e->column];
            is_steady = hold(g, next, last, NULL, m);
            later = next, next = last;
        }
        add_terms(sums, terms, g->free_transition), add_terms(sums, terms, g->free_design);
        add_terms(sums, terms, g->free_state_cov), add_terms(sums, terms, g->free_obs_cov);
    }
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++)
            if (kinds[i] == kinds[j] && kinds[i] <= STATIONARY) sums[g->at_cov + i * m + j] = later[i * m + j];
}

/* Find the offsets of the diffuse states from the innovations of all series, and add log det N[1] to the deviance.
 *
 * Row 0 of offsets is the estimate of the first state, and the outer products of the others sum to its variance.
 */
static void estimate_diffuse(Group *g, int length, Deviance *deviance) {
    const int m = g->m, n = g->n, d = g->n_diffuse, size = d + 1;
    const ptrdiff_t cells = (ptrdiff_t)length * n;
    vec *gram = g->gram, *offsets = g->offsets, *own = g->column[0];
    clear(gram, size * size);
    for (int t = 0; t < length; t++)
        for (int i = 0; i < n; i++) {
            const vec *v = g->innovations + (ptrdiff_t)t * n + i;
            for (int a = 1; a <= d; a++) {
                vec weighted = mul(v[a * cells], gains_at(g, g->slot[t + 1], m)[i * (m + 2) + m]);
                for (int b = 0; b <= a; b++)
                    gram[a * size + b] = add_product(gram[a * size + b], weighted, v[b * cells]);
            }
        }
    for (int a = 1; a <= d; a++) own[a - 1] = gram[a * size + a];
    for (int a = d; a > 0; a--) {
        vec pivot = gram[a * size + a], inverse = divide(splat(1), pivot), scale = root(inverse);
        deviance->mantissa = mantissa(mul(deviance->mantissa, pivot), &deviance->exponent);
        for (int b = 0; b < a; b++) {
            vec factor = mul(gram[a * size + b], inverse);
            for (int c = 0; c <= b; c++)
                gram[b * size + c] = sub_product(gram[b * size + c], factor, gram[a * size + c]);
            for (int c = 0; c < d; c++)
                offsets[b * d + c] = sub_product(offsets[b * d + c], factor, offsets[a * d + c]);
        }
        for (int c = 0; c < d; c++) offsets[a * d + c] = mul(offsets[a * d + c], scale);
    }
    /* Digits are lost with a state's variance inflation. The engine leaves out directions that have none left. */
    for (int c = 0; c < d; c++) {
        vec inflation = ZERO;
        for (int a = 1; a <= d; a++) inflation = add_product(inflation, offsets[a * d + c], offsets[a * d + c]);
        inflation = mul(inflation, own[c]);
        g->ill_conditioned |= g->feasible & ~at_most(inflation, splat(1e6));
        g->feasible &= at_most(inflation, splat(1e11));
    }
}

/* Add a panel to the deviance and, if asked, the gradient. A panel with the gaps of the last reuses its covariances. */
INLINE void add_panel(Group *g, int first, int length, int is_repeated, int has_gradient, Deviance *deviance, int m) {
    const int d = g->n_diffuse;
    Deviance unused = {ZERO, splat(1), ZERO};
    if (!is_repeated) filter_covariances(g, first, length, has_gradient, m);
    clear(g->offsets, (d + 1) * d);
    for (int j = 0; j < d; j++) g->offsets[(j + 1) * d + j] = splat(1);
    /* A diffuse start needs a first round, to find the offsets. */
    for (int is_final = !d; is_final < 2; is_final++) {
        for (int series = 0; series <= (is_final && !has_gradient ? 0 : d); series++) {
            Deviance *sum = is_final && !series ? deviance : &unused;
            filter_means(g, first, length, series, g->offsets + series * d, sum, m);
            if (is_final && has_gradient) smooth_means(g, first, length, series, m);
        }
        if (!is_final) estimate_diffuse(g, length, deviance);
    }
    if (!has_gradient) return;
    if (!is_repeated) smooth_covariances(g, length, m);
    for (int i = 0; i < g->size; i++) g->gradient[i] = sub(g->gradient[i], g->panel_terms[i]);
}

#endif
