/* ---- Start: all that depends on the parameters alone ---- */

#define HOISTED {{ code.lengths.hoisted }}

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
/* Parameters that a simulation may take on, once nothing more can fail. */
typedef struct {
    real scaled[MODEL_N_PARAMETERS + 1 + SPARE], hoisted[HOISTED + SPARE];
} prepared;

static int prepare(prepared *p, const real *parameters)
{
    int status = 0;

    memset(p->scaled, 0, sizeof p->scaled);
//% if d.parameters
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) {
        const real x = parameters[i];

        if (x < parameter_low[i] || x > parameter_high[i]) status = MODEL_OUTSIDE_PARAMETERS;
//% if stepper.parameter_scaling.logarithmic.any()
        if (logarithmic[i] && !(x / parameter_centre[i] > 0)) return MODEL_BAD_PARAMETERS;
//% endif
        if (!isfinite(p->scaled[i] = scale_parameter(i, x))) return MODEL_BAD_PARAMETERS;
    }
//% else
    (void)parameters;
//% endif
    hoist(p->hoisted, p->scaled);
//% if "parameter_gaps" in trust
    real depths[{{ trust.parameter_gaps.width }} + SPARE] ALIGNED;
    sound_parameters(depths, p->scaled, p->hoisted);
    for (int i = 0; i < {{ trust.parameter_gaps.width }}; i++)
        if (depths[i] > 0) status = MODEL_OUTSIDE_PARAMETERS;
//% endif
//% if "instability" in trust
    real growth[1 + SPARE] ALIGNED;
    sound_growth(growth, p->scaled, p->hoisted);
    if (growth[0] > 0) status = MODEL_OUTSIDE_PARAMETERS;
//% endif
    return all_finite(p->hoisted, HOISTED) ? status : MODEL_BAD_PARAMETERS;
}

static void adopt(model_sim *sim, const real *parameters, const prepared *p, int status)
{
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) sim->parameters[i] = parameters[i];
    sim->parameter_status = status;
    memcpy(sim->hoisted, p->hoisted, HOISTED * sizeof(real));
    memset(sim->hoisted + HOISTED, 0, sizeof sim->hoisted - HOISTED * sizeof(real));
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
    prepared p;
    const int status = prepare(&p, parameters);

    if (status >= 0) adopt(sim, parameters, &p, status);
    return status;
}

int model_start_from(model_sim *sim, const model_real *parameters, const model_real *coefficients)
{
    enum { RANK = MODEL_N_COEFFICIENTS };
    real usual[RANK + SPARE] = {0}, given[RANK + SPARE] = {0}, state[MODEL_N_STATE + SPARE];
    prepared p;
    int verdict;
    const int status = prepare(&p, parameters);

    if (status < 0) return status;
    learned(usual, p.scaled, p.hoisted);
    memcpy(given, coefficients ? coefficients : usual, RANK * sizeof(real));
    begin(state, given, p.scaled, p.hoisted);
    verdict = judge(state);
    if (verdict < 0) return verdict;
//% if d.needs_initial
    if (!coefficients) verdict = MODEL_OUTSIDE_STATES; /* The parameters do not tell the start. */
//% endif
//% if d.start_slack is not none
    if (coefficients) { /* The model is known to be accurate only from the start that it learned. */
        real square = 0;
        for (int i = 0; i < RANK; i++) {
            const real off = (given[i] - usual[i]) / start_slack[0];
            square += off * off;
        }
        if (square > 1) verdict = MODEL_OUTSIDE_STATES;
    }
//% endif

    adopt(sim, parameters, &p, status);
    memset(sim->state, 0, sizeof sim->state);
    memcpy(sim->state, state, MODEL_N_STATE * sizeof(real));
//% if sizes.watch
    memset(sim->watch, 0, sizeof sim->watch);
//% endif
    sim->steps = 0;
    return status | verdict;
}

int model_start(model_sim *sim, const model_real *parameters)
{
    return model_start_from(sim, parameters, NULL);
}
