/* ---- Derivatives, in forward mode: one direction at a time ---- */

#define SLOPES ({{ code.stores.slopes.length }} + SPARE)

//% filter each_width
/* Evaluates a step without taking it. Returns its status, but for that of the new state. */
APART int find_slopes(real *slopes, const model_sim *sim, const real *inputs, const real *next_inputs)
{
    real now[INPUT_ROOM] = {0}, then[INPUT_ROOM] = {0};
    const int status = scale_inputs(now, then, 1, inputs, next_inputs ? next_inputs : inputs);

    if (status >= 0) touch(slopes, sim->state, now, then, sim->steps, sim->hoisted);
    return status;
}

/* Writes how far the next state moves with the state. */
APART void follow_state(real *moved, const real *direction, const real *slopes, const model_sim *sim)
{
    real found[STATE_ROOM] ALIGNED;

    carry_state(found, direction, slopes, sim->hoisted);
    memcpy(moved, found, MODEL_N_STATE * sizeof(real));
}

/* Likewise with each of its entries in turn. */
APART void follow_entries(real (*moved)[MODEL_N_STATE], const real *slopes, const model_sim *sim)
{
    enum { N = MODEL_N_STATE };
    real units[2 * N + SPARE] = {0}, found[TOGETHER][ROOM(STATE_ROOM)] ALIGNED, *results[TOGETHER];
    const real *directions[TOGETHER];

    units[N] = 1;
    for (int i = 0; i < N; i += TOGETHER) {
        const int first = i + TOGETHER < N ? i : N - TOGETHER;
        EVERY(k) results[k] = found[k], directions[k] = units + N - first - k;
        carry_entries(results, directions, first, slopes, sim->hoisted);
        EVERY(k) memcpy(moved[first + k], found[k], sizeof *moved);
    }
}
//% if d.inputs

/* Likewise with input i, which moves by `now` at the start of the step and by 1 at its end. */
APART void follow_input(real *moved, int i, real now, const real *slopes, const model_sim *sim)
{
    real first[INPUT_ROOM] = {0}, last[INPUT_ROOM] = {0}, found[STATE_ROOM] ALIGNED;

    first[i] = now * input_gain[i];
    last[i] = input_gain[i];
    carry_inputs(found, first, last, slopes, sim->hoisted);
    memcpy(moved, found, MODEL_N_STATE * sizeof(real));
}
//% endif
//% if d.parameters

/* Likewise with a scaled parameter, which moves by `size`. */
APART void follow_parameter(real *moved, int i, real size, const real *slopes, const model_sim *sim)
{
    real scaled[MODEL_N_PARAMETERS + SPARE] = {0}, direction[MODEL_N_PARAMETERS + SPARE] = {0}, found[STATE_ROOM];

    for (int p = 0; p < MODEL_N_PARAMETERS; p++) scaled[p] = scale_parameter(p, sim->parameters[p]);
    direction[i] = size;
    carry_parameters(found, scaled, direction, slopes, sim->hoisted);
    memcpy(moved, found, MODEL_N_STATE * sizeof(real));
}
//% endif
//% endfilter
//% if d.parameters

/* The derivative of a scaled parameter by the physical one. */
static real scaling_slope(const model_sim *sim, int i)
{
//% if stepper.parameter_scaling.logarithmic.any()
    return logarithmic[i] ? parameter_gain[i] / sim->parameters[i] : parameter_gain[i];
//% else
    (void)sim;
    return parameter_gain[i];
//% endif
}
//% endif

//% if d.outputs
/* Writes the derivatives of the outputs, with a row for each coefficient. */
static void output_slopes(real *slopes, const model_sim *sim)
{
//% if readout.is_linear
    (void)sim;
    memcpy(slopes, output_matrix, sizeof output_matrix);
//% else
    real direction[STATE_ROOM] = {0}, found[MODEL_N_OUTPUTS + SPARE];

    for (int i = 0; i < MODEL_N_COEFFICIENTS; i++) {
        direction[i] = 1;
        sway(found, sim->state, direction, sim->hoisted);
        direction[i] = 0;
        memcpy(slopes + i * MODEL_N_OUTPUTS, found, MODEL_N_OUTPUTS * sizeof(real));
    }
//% endif
}

//% endif
int model_linearize(const model_sim *sim, const model_real *inputs, const model_real *next_inputs,
                    model_linearization *result)
{
    enum { N = MODEL_N_STATE };
    real slopes[SLOPES] ALIGNED, next[{{ sizes.state }}];
    const int status = WIDEST(step_into)(next, sim, inputs, next_inputs);

    if (status < 0) return status;
    memcpy(result->next_state, next, sizeof result->next_state);
    WIDEST(find_slopes)(slopes, sim, inputs, next_inputs);
    memset(result->by_rise, 0, sizeof result->by_rise);
    if (!MODEL_N_INPUTS) memset(result->by_inputs, 0, sizeof result->by_inputs);
    if (!MODEL_N_PARAMETERS) memset(result->by_parameters, 0, sizeof result->by_parameters);
    WIDEST(follow_entries)(result->by_state, slopes, sim);
//% if d.inputs
    for (int i = 0; i < MODEL_N_INPUTS; i++) {
        WIDEST(follow_input)(result->by_inputs[i], i, 1, slopes, sim);
        if (MODEL_RAMPED) WIDEST(follow_input)(result->by_rise[i], i, 0, slopes, sim);
    }
//% endif
//% if d.parameters
    for (int i = 0; i < MODEL_N_PARAMETERS; i++)
        WIDEST(follow_parameter)(result->by_parameters[i], i, scaling_slope(sim, i), slopes, sim);
//% endif
//% if d.outputs
    memset(result->outputs_by_state, 0, sizeof result->outputs_by_state);
//% if stepper.feeds_through
    model_sim fed = *sim;
    model_feed(&fed, inputs);
    sim = &fed;
//% endif
    output_slopes((real *)result->outputs_by_state, sim);
//% endif
//% if stepper.feeds_through
    memset(result->outputs_by_inputs, 0, sizeof result->outputs_by_inputs);
//% endif
//% if stepper.feeds_through and d.outputs
    chain_feedthrough(result, sim, inputs);
//% endif
    return all_finite((const real *)result, offsetof(model_linearization, outputs_by_state) / sizeof(real)) ? status : MODEL_BAD_RESULT;
}
