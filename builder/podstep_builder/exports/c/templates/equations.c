/* ---- The equations in continuous time, for a host that integrates them itself ---- */

int model_rates(const model_sim *sim, const model_real *inputs, model_real *rates)
{
    real now[INPUT_ROOM] = {0}, then[INPUT_ROOM] = {0}, found[STATE_ROOM] ALIGNED;

    if (scale_inputs(now, then, 1, inputs, inputs) < 0) return MODEL_BAD_INPUTS;
    drift(found, sim->state, now, sim->hoisted);
    memcpy(rates, found, MODEL_N_STATE * sizeof(real));
    return all_finite(rates, MODEL_N_STATE) ? 0 : MODEL_BAD_RESULT;
}

int model_rates_moved(const model_sim *sim, const model_real *inputs, const model_real *direction,
                      model_real *moved)
{
    enum { WIDTH = MODEL_N_STATE + MODEL_N_OUTPUTS };
    real now[INPUT_ROOM] = {0}, then[INPUT_ROOM] = {0}, found[WIDTH + SPARE] ALIGNED;
    real by_state[STATE_ROOM] = {0}, by_inputs[INPUT_ROOM] = {0};

    if (scale_inputs(now, then, 1, inputs, inputs) < 0) return MODEL_BAD_INPUTS;
    memcpy(by_state, direction, MODEL_N_STATE * sizeof(real));
//% if d.inputs
    for (int i = 0; i < MODEL_N_INPUTS; i++) by_inputs[i] = direction[MODEL_N_STATE + i] * input_gain[i];
//% endif
    veer(found, sim->state, now, by_state, by_inputs, sim->hoisted);
    memcpy(moved, found, WIDTH * sizeof(real));
    return all_finite(moved, WIDTH) ? 0 : MODEL_BAD_RESULT;
}
