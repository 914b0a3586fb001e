/* The filter and the disturbance smoother of one panel, with the channels taken one at a time.
 *
 * The notation is that of docs/engine.md. Covariances and means have passes of their own. Until the end, the gradient
 * of a covariance matrix holds twice its lower triangle. The number of states m is an argument, so that it can be a
 * constant. Of a predicted covariance, and of N between two rows, only the lower triangle is held.
 */
#ifndef SSEM_PASSES_H
#define SSEM_PASSES_H

#include "_start.h"

/* A covariance is held once a row changes it by less than this share. That is just above the rounding of a row. */
#define STEADY 1e-13

/* For each channel a slot holds the gain, the inverse forecast variance and the variance; 0, 0 and 1 at a gap. */
INLINE vec *gains_at(const Group *g, int slot, int m) { return g->gains + (ptrdiff_t)slot * g->n * (m + 2); }

/* The number of kept states, the j-th of them, and the place of state j among them. */
INLINE int count_kept(const Group *g, int m) { return IS_DENSE(m) ? m : g->n_kept; }
INLINE int kept_state(const Group *g, int j, int m) { return IS_DENSE(m) ? j : g->kept[j]; }
INLINE int kept_place(const Group *g, int j, int m) { return IS_DENSE(m) ? j : g->kept_place[j]; }

/* The rows of the filtered covariance that belong to the kept states. */
INLINE vec *filtered_at(const Group *g, int slot, int m) {
    return g->filtered + (ptrdiff_t)slot * count_kept(g, m) * m;
}

/* Replace last by next, except in the lanes where the two are close. Return whether they are in all.
 *
 * Such a lane then repeats itself whether or not later rows are computed, so it does not depend on its neighbours.
 */
INLINE int hold(const Group *g, vec *last, const vec *next, const vec *typical, int m) {
    TEMPORARY(bound, g->column[0]);
    unsigned close = g->feasible;
    for (int i = 0; i < m; i++) {
        bound[i] = mul(splat(STEADY), typical ? add(last[i * m + i], typical[i]) : last[i * m + i]);
        close &= at_most(magnitude(sub(next[i * m + i], last[i * m + i])), bound[i]);
    }
    if (close) {
        vec excess = ZERO;
        for (int i = 1; i < m; i++)
            for (int j = 0; j < i; j++) {
                vec change = sub(next[i * m + j], last[i * m + j]);
                excess = larger(excess, sub_product(mul(change, change), bound[i], bound[j]));
            }
        close &= at_most(excess, ZERO);
    }
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) last[i * m + j] = choose(close, last[i * m + j], next[i * m + j]);
    return close == g->feasible;
}

INLINE void predict(const Group *g, vec *out, const vec *filtered, int m) {
    TEMPORARY(half, g->square[3]);
    const vec *noise = g->matrices + g->at_state_cov;
    sandwich(g, out, half, filtered, 0, m);
    for (int i = 0; i < m; i++)
        EACH_COLUMN(j, g->state_cov, i, i + 1) out[i * m + j] = add(out[i * m + j], noise[i * m + j]);
}

/* Condition the predicted covariance on the cells of one row, as a lower triangle, and store the gains. */
INLINE void update(Group *g, vec *filtered, vec *gain, const vec *predicted, const unsigned char *seen, int m) {
    TEMPORARY(cross, g->column[0]);
    const vec *design = g->matrices + g->at_obs_coef;
    unsigned feasible = g->feasible;
    for (int j = 0; j < m && IS_DENSE(m); j++) copy(filtered + j * m, predicted + j * m, j + 1);
    for (int i = 0, n = g->n; i < n; i++, gain += m + 2, design += m + g->k) {
        const vec *before = i || IS_DENSE(m) ? filtered : predicted;
        vec variance = g->matrices[g->at_obs_cov + i * n + i], reach = variance;
        clear(cross, m);
        EACH_COLUMN(j, g->design, i, m) {
            const vec loading = design[j];
            for (int c = 0; c < j; c++) cross[c] = add_product(cross[c], loading, before[j * m + c]);
            for (int c = j; c < m; c++) cross[c] = add_product(cross[c], loading, before[c * m + j]);
            reach = add_product(reach, mul(loading, loading), predicted[j * m + j]);
        }
        EACH_COLUMN(j, g->design, i, m) variance = add_product(variance, design[j], cross[j]);
        vec least = add_product(splat(1 / HUGE_ENTRY), splat(1e-15), reach), inverse = divide(splat(1), variance);
        feasible &= ~seen[i] | (at_most(least, variance) & at_most(variance, splat(HUGE_ENTRY)));
        if (seen[i] != ALL_LANES)
            inverse = choose(seen[i], inverse, ZERO), variance = choose(seen[i], variance, splat(1));
        gain[m] = inverse, gain[m + 1] = variance;
        for (int j = 0; j < m; j++) {
            const vec own = mul(cross[j], inverse);
            gain[j] = own;
            for (int c = 0; c <= j; c++) filtered[j * m + c] = sub_product(before[j * m + c], own, cross[c]);
        }
    }
    g->feasible = feasible;
}

INLINE void keep_rows(const Group *g, int slot, const vec *cov, int m) {
    vec *rows = filtered_at(g, slot, m);
    for (int j = 0; j < count_kept(g, m); j++) copy(rows + j * m, cov + kept_state(g, j, m) * m, m);
}

INLINE void filter_covariances(Group *g, int first, int length, int keeps, int m) {
    TEMPORARY(predicted, g->square[0]);
    TEMPORARY(next, g->square[1]);
    TEMPORARY(filtered, g->square[2]);
    const int n = g->n, *kinds = g->kinds, keeps_all = !IS_DENSE(m) && keeps && g->n_kept == m;
    const unsigned char *seen = g->seen + (ptrdiff_t)first * n;
    keep_rows(g, g->slot[0] = 0, g->cov0, m);
    predict(g, predicted, g->cov0, m);
    for (int i = 0; i < m; i++) {
        /* Any variance may be added to a diffuse state; this one keeps the first forecasts regular. */
        if (kinds[i] == DIFFUSE) predicted[i * m + i] = add(predicted[i * m + i], g->typical[i]);
        for (int j = 0; j <= i; j++)
            if (kinds[i] == FIRST || kinds[j] == FIRST)
                predicted[i * m + j] = kinds[i] == kinds[j] ? g->matrices[g->at_cov + i * m + j] : ZERO;
    }
    for (int t = 0, slot = 0, is_steady = 0; t < length; t++, seen += n) {
        for (int i = 0; i < n && is_steady; i++) is_steady = seen[i] == seen[i - n];
        if (!is_steady) {
            update(g, filtered, gains_at(g, ++slot, m), predicted, seen, m);
            vec *whole = keeps_all ? filtered_at(g, slot, m) : filtered;
            mirror(whole, filtered, m);
            if (keeps && !keeps_all) keep_rows(g, slot, whole, m);
            predict(g, next, whole, m);
            is_steady = hold(g, predicted, next, g->typical, m);
        }
        g->slot[t + 1] = slot;
    }
}

/* Minus twice the log-likelihood, as a sum and a product: squares + log(mantissa) + exponent log 2. */
typedef struct { vec squares, mantissa, exponent; } Deviance;

/* Filter the data or, if series > 0, zeros. offsets are added to the diffuse states of x[1]. */
INLINE void filter_means(Group *g, int first, int length, int series, const vec *offsets, Deviance *deviance, int m) {
    TEMPORARY(x, g->column[1]);
    const int n = g->n, k = g->k, width = m + k, has_inputs = !series && g->state_input.count;
    const vec *matrices = g->matrices, *y = g->y + (ptrdiff_t)first * n, *u = g->u + (ptrdiff_t)first * k;
    vec *before = g->means, *innovation = g->innovations + (ptrdiff_t)series * length * n;
    Deviance sum = *deviance;
    if (series) clear(before, m);
    else start_mean(g, before, u);
    for (int t = 0; t < length; t++, y += n, u += k) {
        const vec *gain = gains_at(g, g->slot[t + 1], m), *design = matrices + g->at_obs_coef;
        for (int i = 0; i < m; i++) {
            vec mean = ZERO;
            if (has_inputs)
                EACH_IN_ROW(e, g->state_input, i) mean = add_product(mean, matrices[e->place], u[e->column]);
            EACH_COLUMN(j, g->transition, i, m) mean = add_product(mean, matrices[i * width + j], before[j]);
            x[i] = mean;
        }
        for (int j = 0, place = 0; j < m && t == 0; j++) {
            if (g->kinds[j] == DIFFUSE) x[j] = add(x[j], offsets[place++]);
            if (g->kinds[j] == FIRST) x[j] = series ? ZERO : matrices[g->at_mean + j];
        }
        for (int i = 0; i < n; i++, gain += m + 2, design += width) {
            vec v = series ? ZERO : y[i];
            if (!series) EACH_IN_ROW(e, g->obs_input, i) v = sub_product(v, matrices[e->place], u[e->column]);
            EACH_COLUMN(j, g->design, i, m) v = sub_product(v, design[j], x[j]);
            for (int j = 0; j < m; j++) x[j] = add_product(x[j], gain[j], v);
            *innovation++ = v;
            sum.squares = add_product(sum.squares, mul(v, gain[m]), v);
            sum.mantissa = mantissa(mul(sum.mantissa, gain[m + 1]), &sum.exponent);
        }
        copy(before += m, x, m);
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

/* Add to a row of the gradient a weight times the inputs u, in the entries that the pattern has. */
INLINE void add_inputs(vec *gradient, Pattern pattern, int i, vec weight, const vec *u) {
    EACH_IN_ROW(e, pattern, i) gradient[e->place] = add_product(gradient[e->place], weight, u[e->column]);
}

/* Add to the gradient the products of the smoothed means of the series that was filtered last. */
INLINE void smooth_means(Group *g, int first, int length, int series, int m) {
    TEMPORARY(x, g->column[0]);
    TEMPORARY(r, g->column[1]);
    TEMPORARY(carried, g->column[2]);
    TEMPORARY(change, g->column[3]);
    const int n = g->n, k = g->k, width = m + k;
    const int has_state_input = !series && g->free_state_input.count;
    const int has_obs_input = !series && g->free_obs_input.count;
    const vec *matrices = g->matrices, *innovations = g->innovations + (ptrdiff_t)series * length * n;
    /* The functions for the start are not inlined, so they take a copy of r. */
    vec *gradient = g->gradient, *of_noise = gradient + g->at_state_cov, *at_start = g->square[2];
    clear(r, m), copy(x, g->means + (ptrdiff_t)length * m, m);
    for (int t = length - 1; t >= 0; t--) {
        const vec *gain = gains_at(g, g->slot[t + 1] + 1, m), *u = g->u + (ptrdiff_t)(first + t) * k;
        for (int i = n - 1; i >= 0; i--) {
            gain -= m + 2;
            const vec error = sub(mul(innovations[(ptrdiff_t)t * n + i], gain[m]), dot(gain, r, 1, m));
            vec *row = gradient + (m + i) * width, *variance = gradient + g->at_obs_cov + i * n + i;
            EACH_COLUMN(j, g->design, i, m) r[j] = add_product(r[j], matrices[(m + i) * width + j], error);
            if (g->free_design.count) EACH_COLUMN(j, g->free_design, i, m) row[j] = add_product(row[j], error, x[j]);
            if (has_obs_input) add_inputs(gradient, g->free_obs_input, i, error, u);
            *variance = add_product(*variance, error, error);
        }
        if (t == 0) {
            copy(at_start, r, m);
            add_start_terms(g, at_start, FIRST, series);
            for (int j = 0; j < m; j++)
                if (g->kinds[j] == FIRST) r[j] = ZERO;
        }
        for (int i = 0; i < m; i++)
            row_times_matrix(carried + i, matrices + i, width, g->transposed, i, r, 1, 0, 1, m);
        /* Only the kept states of the row before are smoothed. */
        matrix_times(change, filtered_at(g, g->slot[t], m), carried, 1, count_kept(g, m), m);
        for (int j = 0; j < count_kept(g, m); j++)
            x[kept_state(g, j, m)] = add(g->means[(ptrdiff_t)t * m + kept_state(g, j, m)], change[j]);
        for (int i = 0; i < m; i++) {
            const vec weight = r[i];
            vec *row = gradient + i * width, *noise = of_noise + i * m;
            EACH_COLUMN(j, g->free_transition, i, m) row[j] = add_product(row[j], weight, x[j]);
            EACH_COLUMN(j, g->free_state_cov, i, i + 1) noise[j] = add_product(noise[j], weight, r[j]);
            if (has_state_input) add_inputs(gradient, g->free_state_input, i, weight, u);
        }
        copy(r, carried, m);
    }
    copy(at_start, r, m);
    add_start_terms(g, at_start, KNOWN, series);
    add_start_terms(g, at_start, STATIONARY, series);
    if (!series && has_stationary_mean(g)) pull_mean(g, at_start, g->u + (ptrdiff_t)first * k);
}

/* Take N back through the channels of one row, and write their terms of the gradient. */
INLINE void smooth_channels(const Group *g, vec *N, int slot, int m) {
    TEMPORARY(pulled, g->column[0]);
    TEMPORARY(filtered, g->square[3]);
    const int n = g->n, width = m + g->k, n_kept = count_kept(g, m), has_free_design = g->free_design.count;
    const vec *gain = gains_at(g, slot + 1, m);
    /* A dense copy that is not needed costs nothing, and shows the compiler that none is read unset. */
    if (has_free_design || IS_DENSE(m)) copy(filtered, filtered_at(g, slot, m), n_kept * m);
    for (int i = n - 1; i >= 0; i--) {
        const vec *design = g->matrices + (m + i) * width;
        gain -= m + 2;
        matrix_times(pulled, N, gain, 1, m, m);
        const vec information = add(gain[m], dot(pulled, gain, 1, m)), half = mul(splat(0.5), information);
        g->row_terms[g->at_obs_cov + i * n + i] = information;
        if (has_free_design) {
            EACH_COLUMN(j, g->free_design, i, m)
                g->row_terms[(m + i) * width + j] = sub(gain[j], dot(filtered + kept_place(g, j, m) * m, pulled, 1, m));
            /* The next channel needs the covariance as it was before this one. */
            for (int j = 0; j < n_kept; j++) {
                const vec cross = mul(gain[kept_state(g, j, m)], gain[m + 1]);
                for (int c = 0; c < m; c++) filtered[j * m + c] = add_product(filtered[j * m + c], cross, gain[c]);
            }
        }
        EACH_COLUMN(j, g->design, i, m) pulled[j] = sub_product(pulled[j], half, design[j]);
        EACH_COLUMN(j, g->design, i, m) {
            const vec loading = design[j], corner = sub_product(N[j * m + j], add(loading, loading), pulled[j]);
            for (int c = 0; c < m; c++) {
                const vec value = sub_product(N[j * m + c], loading, pulled[c]);
                N[j * m + c] = value, N[c * m + j] = value;
            }
            N[j * m + j] = corner;
        }
    }
}

INLINE void add_terms(vec *sums, const vec *terms, Pattern pattern) {
    EACH_ENTRY(e, pattern) sums[e->place] = add(sums[e->place], terms[e->place]);
}

/* Sum in panel_terms what the smoothed covariances take from the gradient. It does not depend on the data. */
INLINE void smooth_covariances(Group *g, int length, int m) {
    TEMPORARY(later, g->square[0]);
    TEMPORARY(next, g->square[1]);
    TEMPORARY(N, g->square[2]);
    TEMPORARY(half, g->square[3]);
    TEMPORARY(row, g->column[0]);
    const int *slot = g->slot, *kinds = g->kinds, *transition_starts = g->free_transition.start;
    vec *terms = g->row_terms, *sums = g->panel_terms;
    clear(later, m * m), clear(sums, g->size);
    for (int t = length - 1, is_steady = 0; t >= 0; t--) {
        if (!is_steady || slot[t] != slot[t + 2]) {
            mirror(N, later, m);
            smooth_channels(g, N, slot[t + 1], m);
            for (int i = 0; i < m && t == 0; i++) {
                if (kinds[i] != FIRST) continue;
                for (int j = 0; j < m; j++) {
                    if (kinds[j] == FIRST && j >= i) sums[g->at_cov + j * m + i] = N[j * m + i];
                    N[i * m + j] = N[j * m + i] = ZERO;
                }
            }
            sandwich(g, next, half, N, 1, m);
            for (int i = 0; i < m; i++) {
                EACH_COLUMN(j, g->free_state_cov, i, i + 1) terms[g->at_state_cov + i * m + j] = N[i * m + j];
                if (transition_starts[i] == transition_starts[i + 1]) continue;
                matrix_times(row, filtered_at(g, slot[t], m), half + i, m, count_kept(g, m), m);
                EACH_COLUMN(j, g->free_transition, i, m) terms[i * (m + g->k) + j] = row[kept_place(g, j, m)];
            }
            is_steady = hold(g, later, next, NULL, m);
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
