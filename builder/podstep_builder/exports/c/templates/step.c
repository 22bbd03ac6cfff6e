/* ---- Step ---- */

#define INPUT_ROOM (MODEL_N_INPUTS + 1 + SPARE)
#define STATE_ROOM (MODEL_N_STATE + SPARE)

/* Scales the inputs at both ends of a step, into entries that are `stride` apart. Returns 0,
 * MODEL_OUTSIDE_INPUTS or MODEL_BAD_INPUTS. */
INLINED int scale_inputs(real *scaled, real *next_scaled, int stride, const real *now, const real *next)
{
    int outside = 0;

    (void)scaled, (void)next_scaled, (void)stride, (void)now, (void)next;
//% if d.inputs
    UNROLL for (int i = 0; i < MODEL_N_INPUTS; i++) {
        if (!(now[i] >= input_low[i] && now[i] <= input_high[i])) {
            if (!isfinite(now[i])) return MODEL_BAD_INPUTS;
            outside = MODEL_OUTSIDE_INPUTS;
        }
        next_scaled[i * stride] = scaled[i * stride] = (now[i] - input_centre[i]) * input_gain[i] + input_shift[i];
    }
//% endif
//% if ramped
    UNROLL for (int i = 0; i < MODEL_N_INPUTS; i++) {
        if (!linear[i]) continue;
        if (!(next[i] >= input_low[i] && next[i] <= input_high[i])) {
            if (!isfinite(next[i])) return MODEL_BAD_INPUTS;
            outside = MODEL_OUTSIDE_INPUTS;
        }
        next_scaled[i * stride] += (next[i] - now[i]) * input_gain[i];
    }
//% endif
    return outside;
}

/* Returns 0 or MODEL_OUTSIDE_TIMES, for the step that follows so many. */
INLINED int lateness(int64_t steps)
{
//% if d.trusted_steps is none
    (void)steps;
    return 0;
//% else
    return steps >= {{ d.trusted_steps }} ? MODEL_OUTSIDE_TIMES : 0;
//% endif
}

//% filter each_width
/* Scales inputs that fill vecs, in the usual case that they are held and in range. Returns if so. */
KERNEL int scale_quickly(real *scaled, const real *inputs)
{
    int usual = 0;

    (void)scaled, (void)inputs;
//% if d.inputs and not ramped
#if LANES > 1 && 2 * MODEL_N_INPUTS >= LANES
    mask inside = within(splat(0), splat(0), splat(0));

    UNROLLED(j, MODEL_N_INPUTS) {
        const vec x = load_some(inputs + j, MODEL_N_INPUTS - j);
        inside &= within(x, load(input_low + j), load(input_high + j));
        store(scaled + j, (x - load(input_centre + j)) * load(input_gain + j) + load(input_shift + j));
    }
    usual = all(inside);
#endif
//% endif
    return usual;
}

/* Writes the next state, padded as in a model_sim, unless the step fails. */
APART int step_into(real *to, const model_sim *sim, const real *inputs, const real *next_inputs)
{
    real now[INPUT_ROOM] ALIGNED = {0}, then[INPUT_ROOM] ALIGNED = {0}, state[STATE_ROOM] ALIGNED;
    vec next[VECS(MODEL_N_STATE)];
    mask inside = within(splat(0), splat(0), splat(0));
    int status = scale_quickly(now, inputs) ? 0 : scale_inputs(now, then, 1, inputs, next_inputs ? next_inputs : inputs);

    if (status < 0) return status;
    status |= lateness(sim->steps) | sim->parameter_status;
//% if sizes.watch
    status |= in_gap(sim, now);
//% endif
    advance(state, sim->state, now, MODEL_RAMPED ? then : now, sim->steps, sim->hoisted);
    UNROLLED(j, MODEL_N_STATE) {
        next[j / LANES] = choose(first_lanes(MODEL_N_STATE - j), load(state + j), splat(0));
        inside &= within(next[j / LANES], load(state_low + j), load(state_high + j));
    }
    /* A NaN is not inside either, so one test serves the usual step. */
    if (!all(inside)) {
        vec zero = splat(0);
        UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) zero += 0 * next[j];
        if (!all((mask)(zero == 0))) return MODEL_BAD_RESULT;
        status |= MODEL_OUTSIDE_STATES;
    }
//% if sizes.watch
    if (to == sim->state) keep_watch(((model_sim *)sim)->watch, sim, now, status); /* It is taken. */
//% endif
    UNROLLED(j, MODEL_N_STATE) store_some(to + j, next[j / LANES], {{ sizes.state }} - j);
    return status;
}
//% if d.outputs

APART void write_measured(real *to, const model_sim *sim)
{
    real found[MODEL_N_OUTPUTS + SPARE] ALIGNED;

    measure(found, sim->state, sim->hoisted);
    memcpy(to, found, MODEL_N_OUTPUTS * sizeof(real));
}
//% endif
//% endfilter

int model_step_ramp(model_sim *sim, const model_real *inputs, const model_real *next_inputs)
{
//% if stepper.feeds_through
    const int jumps = next_inputs && next_inputs != inputs;
    real tried[MODEL_N_STATE + SPARE] = {0};
    int status = jumps ? feed_into(tried, next_inputs, sim->hoisted) : 0; /* So as to fail before the step. */

    if (status >= 0) {
        const int verdict = WIDEST(step_into)(sim->state, sim, inputs, next_inputs);
        status = verdict < 0 ? verdict : status | verdict;
    }
    if (status >= 0 && jumps) model_feed(sim, next_inputs);
//% else
    const int status = WIDEST(step_into)(sim->state, sim, inputs, next_inputs);
//% endif

    if (status >= 0) sim->steps++;
    return status;
}

int model_step(model_sim *sim, const model_real *inputs)
{
    return model_step_ramp(sim, inputs, inputs);
}

double model_time(const model_sim *sim)
{
    return MODEL_START_TIME + (double)sim->steps * MODEL_DT;
}

void model_outputs(const model_sim *sim, model_real *outputs)
{
//% if d.outputs
    WIDEST(write_measured)(outputs, sim);
//% else
    (void)sim, (void)outputs;
//% endif
}
