/* ---- Direct feed-through ---- */

/* Applies inputs to a state, unless that fails. Only those that feed through are looked at. */
static int feed_into(real *state, const real *inputs, const real *hoisted)
{
    real scaled[MODEL_N_INPUTS + SPARE] = {0}, fed[MODEL_N_STATE + SPARE] ALIGNED;
    int status = 0;

    for (int f = 0; f < {{ stepper.fed_inputs | length }}; f++) {
        const int i = fed_inputs[f];
        if (!isfinite(inputs[i])) return MODEL_BAD_INPUTS;
        if (inputs[i] < input_low[i] || inputs[i] > input_high[i]) status = MODEL_OUTSIDE_INPUTS;
        scaled[i] = (inputs[i] - input_centre[i]) * input_gain[i] + input_shift[i];
    }
    apply_inputs(fed, state, scaled, hoisted);
    if (!all_finite(fed, MODEL_N_STATE)) return MODEL_BAD_RESULT;
    memcpy(state, fed, MODEL_N_STATE * sizeof(real));
    return status;
}

int model_feed(model_sim *sim, const model_real *inputs)
{
    return feed_into(sim->state, inputs, sim->hoisted);
}
//% if d.outputs

/* Completes C and D, given how the outputs move with the coefficients. */
static void chain_feedthrough(model_linearization *result, const model_sim *sim, const real *inputs)
{
    enum { N = MODEL_N_STATE };
    real scaled[MODEL_N_INPUTS + SPARE] = {0}, moved[N + SPARE] ALIGNED;

    for (int i = 0; i < MODEL_N_INPUTS; i++) scaled[i] = (inputs[i] - input_centre[i]) * input_gain[i] + input_shift[i];
    for (int j = MODEL_N_COEFFICIENTS; j < N + MODEL_N_INPUTS; j++) {
        real of_state[N + SPARE] = {0}, of_inputs[MODEL_N_INPUTS + SPARE] = {0};
        real *const column = j < N ? result->outputs_by_state[j] : result->outputs_by_inputs[j - N];

        if (j < N) of_state[j] = 1;
        else of_inputs[j - N] = input_gain[j - N];
        carry_applied(moved, sim->state, scaled, of_state, of_inputs, sim->hoisted);
        for (int i = 0; i < MODEL_N_COEFFICIENTS; i++)
            for (int o = 0; o < MODEL_N_OUTPUTS; o++) column[o] += moved[i] * result->outputs_by_state[i][o];
    }
}
//% endif
