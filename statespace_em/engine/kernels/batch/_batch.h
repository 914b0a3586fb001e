/* The log-likelihoods and gradients of up to LANES problems, from their parameters. */
#ifndef SSEM_BATCH_H
#define SSEM_BATCH_H

#include "_passes.h"

/* Hands out aligned pieces of one buffer. Without a buffer it only counts their bytes. */
typedef struct { char *buffer; size_t used; } Space;

static void *take(Space *space, size_t count, size_t size) {
    void *piece = space->buffer ? space->buffer + space->used : NULL;
    space->used += (count * size + sizeof(vec) - 1) / sizeof(vec) * sizeof(vec);
    return piece;
}

static vec *take_vectors(Space *space, size_t count) { return take(space, count, sizeof(vec)); }

/* The entries with at least the given role, of a matrix whose entry (i, j) is at at + i * down + j * across. */
static Pattern find_pattern(
    const Group *g, Space *space, int role, int at, int rows, int columns, int down, int across, int lower
) {
    Pattern pattern = {0, take(space, rows + 1, sizeof(int)), NULL};
    pattern.entries = take(space, 0, sizeof(Entry));
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < (lower ? i + 1 : columns); j++) {
            Entry entry = {i, j, at + i * down + j * across};
            if (g->roles[entry.place] < role) continue;
            if (space->buffer) pattern.entries[pattern.count] = entry;
            pattern.count++;
        }
        if (space->buffer) pattern.start[0] = 0, pattern.start[i + 1] = pattern.count;
    }
    take(space, pattern.count, sizeof(Entry));
    return pattern;
}

static void find_patterns(Group *g, Space *space) {
    const int m = g->m, n = g->n, k = g->k, width = m + k, at_input = m * width + m;
    g->at_obs_coef = m * width, g->at_state_cov = (m + n) * width, g->at_obs_cov = g->at_state_cov + m * m;
    g->at_mean = g->at_obs_cov + n * n, g->at_cov = g->at_mean + m, g->size = g->at_cov + m * m;
    g->transposed = find_pattern(g, space, FIXED, 0, m, m, 1, width, 0);
    for (int role = FIXED; role <= FREE; role++) {
        const int is_free = role == FREE;
        *(is_free ? &g->free_transition : &g->transition) = find_pattern(g, space, role, 0, m, m, width, 1, 0);
        *(is_free ? &g->free_state_input : &g->state_input) = find_pattern(g, space, role, m, m, k, width, 1, 0);
        *(is_free ? &g->free_design : &g->design) = find_pattern(g, space, role, m * width, n, m, width, 1, 0);
        *(is_free ? &g->free_obs_input : &g->obs_input) = find_pattern(g, space, role, at_input, n, k, width, 1, 0);
        *(is_free ? &g->free_state_cov : &g->state_cov) = find_pattern(g, space, role, g->at_state_cov, m, m, m, 1, 1);
    }
    g->free_obs_cov = find_pattern(g, space, FREE, g->at_obs_cov, n, n, n, 1, 1);
}

static void classify_states(Group *g, Space *space) {
    const int m = g->m;
    int *lists = take(space, 4 * m, sizeof(int));
    g->n_stationary = g->n_diffuse = g->n_kept = 0;
    if (lists) g->stationary = lists, g->diffuse = lists + m, g->kept = lists + 2 * m, g->kept_place = lists + 3 * m;
    for (int j = 0; j < m; j++) {
        int is_kept = IS_DENSE(m);
        for (int i = 0; i < m + g->n; i++) is_kept |= g->roles[i * (m + g->k) + j] == FREE;
        if (lists) {
            g->stationary[g->n_stationary] = g->diffuse[g->n_diffuse] = g->kept[g->n_kept] = j;
            g->kept_place[j] = g->n_kept;
        }
        g->n_stationary += g->kinds[j] == STATIONARY, g->n_diffuse += g->kinds[j] == DIFFUSE, g->n_kept += is_kept;
    }
}

/* Place the workspace in buffer, which is aligned for a vec, and return its bytes. With NULL, only return them. */
static size_t lay_out(Group *g, char *buffer) {
    Space space = {buffer, 0};
    find_patterns(g, &space);
    classify_states(g, &space);
    const size_t m = g->m, n = g->n, k = g->k, rows = g->rows, s = g->n_stationary, series = g->n_diffuse + 1;
    size_t longest = 0;
    for (int p = 0; p < g->n_panels; p++)
        if ((size_t)(g->starts[p + 1] - g->starts[p]) > longest) longest = g->starts[p + 1] - g->starts[p];
    g->values = take_vectors(&space, g->n_values), g->adjoints = take_vectors(&space, g->n_values);
    if (buffer) g->matrices = g->values + g->offset, g->gradient = g->adjoints + g->offset;
    for (int i = 0; i < 4; i++)
        g->square[i] = take_vectors(&space, m * m), g->column[i] = take_vectors(&space, m);
    g->typical = take_vectors(&space, m), g->cov0 = take_vectors(&space, m * m);
    g->row_terms = take_vectors(&space, g->size), g->panel_terms = take_vectors(&space, g->size);
    g->gram = take_vectors(&space, series * series), g->offsets = take_vectors(&space, series * series);
    g->y = take_vectors(&space, rows * n), g->u = take_vectors(&space, rows * k), g->seen = take(&space, rows * n, 1);
    g->slot = take(&space, longest + 1, sizeof(int));
    g->means = take_vectors(&space, (longest + 1) * m);
    g->innovations = take_vectors(&space, series * longest * n);
    g->gains = take_vectors(&space, (longest + 1) * n * (m + 2));
    g->filtered = take_vectors(&space, (longest + 1) * g->n_kept * m);
    g->powers = take_vectors(&space, (MOST_SQUARINGS + 1) * s * s);
    for (int lane = 0; lane < LANES; lane++) g->sets[lane] = -1;
    return space.used;
}

static void load_data(Group *g, int lane, ptrdiff_t set) {
    const double *y = g->all_y + set * g->y_step, *u = g->all_u + set * g->u_step;
    for (ptrdiff_t i = 0; i < (ptrdiff_t)g->rows * g->n; i++) {
        unsigned is_seen = y[i] == y[i];
        lanes_of(g->y + i)[lane] = is_seen ? y[i] : 0;
        g->seen[i] = (g->seen[i] & ~(1u << lane)) | is_seen << lane;
    }
    if (g->u_step || g->sets[lane] < 0)
        for (ptrdiff_t i = 0; i < (ptrdiff_t)g->rows * g->k; i++) lanes_of(g->u + i)[lane] = u[i];
    g->sets[lane] = set;
}

static void compute_matrices(Group *g, int check) {
    vec *values = g->values;
    values[0] = splat(1);
    clear(values + 1 + g->n_params, g->n_values - 1 - g->n_params);
    for (const Term *t = g->terms; t < g->terms + g->n_terms; t++)
        values[t->target] = add_product(values[t->target], mul(splat(t->weight), values[t->left]), values[t->right]);
    g->feasible = ALL_LANES, g->ill_conditioned = 0;
    for (int i = 0; i < g->size; i++)
        if (g->roles[i]) g->feasible &= at_most(magnitude(g->matrices[i]), splat(HUGE_ENTRY));
    if (!check) return;
    for (int i = 0; i < g->n; i++) g->feasible &= at_most(ZERO, g->matrices[g->at_obs_cov + i * g->n + i]);
    g->feasible &= is_semidefinite(g->matrices + g->at_state_cov, g->m, g->square[0]);
    g->feasible &= is_semidefinite(g->matrices + g->at_cov, g->m, g->square[0]);
}

static void halve_and_mirror(vec *matrix, int m) {
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) matrix[i * m + j] = matrix[j * m + i] = mul(splat(0.5), matrix[i * m + j]);
}

/* Turn the sums over the panels into the gradient of the matrices, and that into the gradient of the parameters. */
static void pull_gradient(Group *g) {
    vec *adjoints = g->adjoints;
    halve_and_mirror(g->gradient + g->at_state_cov, g->m);
    halve_and_mirror(g->gradient + g->at_obs_cov, g->n);
    halve_and_mirror(g->gradient + g->at_cov, g->m);
    if (g->n_stationary) pull_covariance(g);
    g->gradient[g->size] = splat(1);
    for (const Term *t = g->terms + g->n_terms; t-- > g->terms;) {
        vec weight = mul(splat(t->weight), adjoints[t->target]);
        if (t->left) adjoints[t->left] = add_product(adjoints[t->left], weight, g->values[t->right]);
        if (t->right) adjoints[t->right] = add_product(adjoints[t->right], weight, g->values[t->left]);
    }
    for (int i = 1; i <= g->n_params; i++) g->feasible &= at_most(magnitude(adjoints[i]), splat(1e300));
}

/* Subtract from llf half the deviance of the first rows of each panel, and add their terms to the gradient. */
static void add_panels(Group *g, int most_rows, int has_gradient, vec *llf) {
    Deviance deviance = {ZERO, splat(1), ZERO};
    ptrdiff_t cells[LANES] = {0}, complete = 0;
    for (int p = 0, last = 0; p < g->n_panels && g->feasible; p++) {
        const int first = g->starts[p], rows = g->starts[p + 1] - first, length = rows < most_rows ? rows : most_rows;
        const unsigned char *seen = g->seen + (ptrdiff_t)first * g->n;
        const size_t count = (size_t)length * g->n;
        const int is_repeated = length == last && !memcmp(seen, g->seen + (ptrdiff_t)g->starts[p - 1] * g->n, count);
        for (size_t i = 0; i < count; i++)
            if (seen[i] == ALL_LANES) complete++;
            else
                for (int lane = 0; lane < LANES; lane++) cells[lane] += seen[i] >> lane & 1;
        last = length;
#define WITH_STATES(m) add_panel(g, first, length, is_repeated, has_gradient, &deviance, m)
        const int m = g->m;
        if (!IS_DENSE(m)) WITH_STATES(m);
#if MOST_DENSE
        else if (m == 1) WITH_STATES(1);
        else if (m == 2) WITH_STATES(2);
        else if (m == 3) WITH_STATES(3);
        else WITH_STATES(4);
#endif
    }
    for (int lane = 0; lane < LANES; lane++) {
        double logs = log(lanes_of(&deviance.mantissa)[lane]) + lanes_of(&deviance.exponent)[lane] * log(2.0);
        double constant = (complete + cells[lane]) * log(6.283185307179586);
        lanes_of(llf)[lane] -= 0.5 * (lanes_of(&deviance.squares)[lane] + logs + constant);
    }
}

/* Evaluate count problems, at most LANES. The other lanes repeat the last. gradient may be NULL, and so may sets. */
static void evaluate_group(
    Group *g, int count, const double *params, const ptrdiff_t *sets, int check, double *llf, double *gradient,
    unsigned char *ill_conditioned
) {
    const int size = g->n_params;
    const unsigned mode = flush_subnormals();
    vec total = ZERO;
    for (int lane = 0; lane < LANES; lane++) {
        const int problem = lane < count ? lane : count - 1;
        const ptrdiff_t set = sets ? sets[problem] : 0;
        if (set != g->sets[lane]) load_data(g, lane, set);
        for (int i = 0; i < size; i++) lanes_of(g->values + 1 + i)[lane] = params[problem * size + i];
    }
    compute_matrices(g, check);
    measure_states(g);
    start_covariance(g);
    clear(g->adjoints, g->n_values);
    if (g->burn) {
        add_panels(g, g->burn, gradient != NULL, &total);
        total = sub(ZERO, total);
        for (int i = 0; i < g->size; i++) g->gradient[i] = sub(ZERO, g->gradient[i]);
    }
    add_panels(g, g->rows, gradient != NULL, &total);
    total = add(total, g->matrices[g->size]);
    g->feasible &= at_most(magnitude(total), splat(1e300));
    if (gradient && g->feasible) pull_gradient(g);
    for (int lane = 0; lane < count; lane++) {
        const int is_feasible = g->feasible >> lane & 1;
        llf[lane] = is_feasible ? lanes_of(&total)[lane] : -INFINITY;
        ill_conditioned[lane] = g->ill_conditioned >> lane & 1;
        for (int i = 0; i < size && gradient; i++)
            gradient[lane * size + i] = is_feasible ? lanes_of(g->adjoints + 1 + i)[lane] : 0;
    }
    restore_subnormals(mode);
}

#endif
