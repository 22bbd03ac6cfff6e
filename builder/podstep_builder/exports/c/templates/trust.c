/* ---- Gaps in the inputs that training had, and bands ---- */

//% if sizes.watch
#define INPUT_GAPS {{ trust.input_gaps.width }}
#define WATCH {{ sizes.watch }}

//% filter each_width
/* Returns 0 or MODEL_OUTSIDE_INPUTS for a step from this state. The inputs are scaled. */
KERNEL int in_gap(const model_sim *sim, const real *inputs)
{
    real depths[INPUT_GAPS + SPARE] ALIGNED;
    int entered = 0;

    sound_inputs(depths, sim->state, inputs, sim->watch, sim->hoisted);
    UNROLL for (int i = 0; i < INPUT_GAPS; i++) entered |= depths[i] > 0;
    return entered ? MODEL_OUTSIDE_INPUTS : 0;
}

/* Updates the watch for that step, whose status is known. */
KERNEL void keep_watch(real *watch, const model_sim *sim, const real *inputs, int status)
{
    real after[WATCH + SPARE] ALIGNED;

    if (status & MODEL_OUTSIDE_INPUTS || watch[0] > 0) remember(after, sim->state, inputs, watch, sim->hoisted);
//% if "quiet_watch" in trust
    else remember_inputs(after, sim->state, inputs, watch, sim->hoisted);
//% else
    else return;
//% endif
    UNROLLED(j, WATCH) store(watch + j, choose(first_lanes(WATCH - j), load(after + j), splat(0)));
}
//% endfilter

//% endif
int model_bands(const model_sim *sim, model_real *bands)
{
//% if "bands" in trust
    real scaled[MODEL_N_PARAMETERS + 1 + SPARE] = {0}, elapsed[1 + SPARE] = {0};
    real found[MODEL_N_OUTPUTS + SPARE] ALIGNED;

//% if d.parameters
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) scaled[i] = scale_parameter(i, sim->parameters[i]);
//% endif
    elapsed[0] = (real)sim->steps;
    widths(found, sim->state, scaled, {{ "sim->watch" if sizes.watch else "NULL" }}, elapsed, sim->hoisted);
    memcpy(bands, found, MODEL_N_OUTPUTS * sizeof(real));
    return 0;
//% elif d.outputs
    (void)sim;
    for (int i = 0; i < MODEL_N_OUTPUTS; i++) bands[i] = (real)NAN;
    return MODEL_BAD_BANDS;
//% else
    (void)sim, (void)bands;
    return 0;
//% endif
}
