/* ---- Start: all that depends on the parameters alone ---- */

#define FEATURES {{ plan.degrees | length }}
#define HOISTED {{ plan.hoisted_size }}

typedef struct {
    real scaled[1 + MODEL_N_PARAMETERS]; /* 1, then the parameters mapped onto [-1, 1] */
    real features[FEATURES];             /* products of their Chebyshev polynomials */
} expansion;

//% if d.parameters
static real scale_parameter(int i, real x)
{
//% if stepper.parameter_scaling.logarithmic.any()
    x = logarithmic[i] ? log{{ f }}(x / parameter_centre[i]) : x - parameter_centre[i];
//% else
    x -= parameter_centre[i];
//% endif
    return x * parameter_gain[i] + parameter_shift[i];
}

//% endif
static int expand(expansion *e, const real *parameters)
{
    int status = 0;

    e->scaled[0] = 1;
    for (int f = 0; f < FEATURES; f++) e->features[f] = 1;
//% if d.parameters
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) {
        real x = parameters[i], chebyshev[{{ [plan.degrees.max() + 1, 2] | max }}];

        if (!isfinite(x)) return MODEL_BAD_PARAMETERS;
        if (x < parameter_low[i] || x > parameter_high[i]) status = MODEL_OUTSIDE_PARAMETERS;
//% if stepper.parameter_scaling.logarithmic.any()
        if (logarithmic[i] && !(x / parameter_centre[i] > 0)) return MODEL_BAD_PARAMETERS;
//% endif
        e->scaled[1 + i] = x = scale_parameter(i, x);
        chebyshev[0] = 1;
        chebyshev[1] = x;
        for (size_t k = 2; k < sizeof chebyshev / sizeof x; k++)
            chebyshev[k] = 2 * x * chebyshev[k - 1] - chebyshev[k - 2];
        for (int f = 0; f < FEATURES; f++)
            e->features[f] *= chebyshev[degrees[f * MODEL_N_PARAMETERS + i]];
    }
//% else
    (void)parameters;
//% endif
    if (!all_finite(e->scaled, 1 + MODEL_N_PARAMETERS) || !all_finite(e->features, FEATURES))
        return MODEL_BAD_PARAMETERS;
    return status;
}

static void hoist(model_sim *sim, const real *parameters, const expansion *e, int status)
{
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) sim->parameters[i] = parameters[i];
    sim->parameter_status = status;
    memset(sim->hoisted, 0, sizeof sim->hoisted);
//% for s in plan.sums
//% set rows, width = s.terms.shape
    add_columns(sim->hoisted + {{ s.offset }}, e->{{ s.factors }}, {{ s.name }}, {{ rows }}, {{ width }}, {{ width }});
//% endfor
}

/* Returns 0, MODEL_OUTSIDE_STATES or MODEL_BAD_RESULT. */
static int judge(const real *state)
{
    for (int i = 0; i < MODEL_N_STATE; i++)
        if (!isfinite(state[i])) return MODEL_BAD_RESULT;
    for (int i = 0; i < MODEL_N_STATE; i++)
        if (state[i] < state_low[i] || state[i] > state_high[i]) return MODEL_OUTSIDE_STATES;
    return 0;
}

int model_set_parameters(model_sim *sim, const model_real *parameters)
{
    expansion e;
    const int status = expand(&e, parameters);

    if (status >= 0) hoist(sim, parameters, &e, status);
    return status;
}

int model_start_from(model_sim *sim, const model_real *parameters, const model_real *coefficients)
{
    enum { RANK = MODEL_N_COEFFICIENTS };
    real state[MODEL_N_STATE] = {0};
    expansion e;
    int verdict;
    const int status = expand(&e, parameters);

    if (status < 0) return status;
    if (coefficients) memcpy(state, coefficients, RANK * sizeof(real));
//% if stepper.start_coefficients.size
    else add_columns(state, e.features, initial_terms, {{ stepper.start_coefficients | length }}, RANK, RANK);
//% endif
//% if stepper.start_memory.size
    /* memory = [coefficients, 1] @ (features @ memory_terms) */
    for (int i = 0; i <= RANK; i++) {
        enum { MEMORY = MODEL_N_STATE - RANK };
        real row[MEMORY] = {0};
        add_columns(row, e.features, memory_terms + i * MEMORY, {{ stepper.start_memory | length }}, (RANK + 1) * MEMORY, MEMORY);
        for (int j = 0; j < MEMORY; j++) state[RANK + j] += (i < RANK ? state[i] : 1) * row[j];
    }
//% endif
    verdict = judge(state);
    if (verdict < 0) return verdict;
//% if d.needs_initial
    if (!coefficients) verdict = MODEL_OUTSIDE_STATES; /* The parameters do not tell the start. */
//% endif
//% if d.start_slack is not none
    if (coefficients) { /* The model is known to be accurate only from the start that it learned. */
        real learned[RANK] = {0}, square = 0;
//% if stepper.start_coefficients.size
        add_columns(learned, e.features, initial_terms, {{ stepper.start_coefficients | length }}, RANK, RANK);
//% endif
        for (int i = 0; i < RANK; i++) {
            const real off = (state[i] - learned[i]) / start_slack[0];
            square += off * off;
        }
        if (square > 1) verdict = MODEL_OUTSIDE_STATES;
    }
//% endif

    hoist(sim, parameters, &e, status);
    memset(sim->state, 0, sizeof sim->state);
    memcpy(sim->state, state, sizeof state);
    sim->steps = 0;
    return status | verdict;
}

int model_start(model_sim *sim, const model_real *parameters)
{
    return model_start_from(sim, parameters, NULL);
}
