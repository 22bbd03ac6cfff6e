/* ---- Batches ---- */

/* One run's share of the arguments of model_rollout. */
typedef struct {
    const real *parameters, *initial, *inputs;
    real *states, *outputs;
} run;

static const real *input_row(const run *r, size_t k)
{
    return MODEL_N_INPUTS ? r->inputs + k * MODEL_N_INPUTS : NULL;
}

static int roll_alone(const run *r, size_t steps)
{
    model_sim sim;
    int status = model_start_from(&sim, r->parameters, r->initial);
    size_t k = 0;

    while (status >= 0) {
#if MODEL_FEEDS_THROUGH
        if (k < steps + MODEL_RAMPED) model_feed(&sim, input_row(r, k)); /* The step judges them. */
#endif
        if (r->states) memcpy(r->states + k * MODEL_N_STATE, sim.state, MODEL_N_STATE * sizeof(real));
        if (r->outputs) model_outputs(&sim, r->outputs + k * MODEL_N_OUTPUTS);
        if (k == steps) return status;
        const int verdict = model_step_ramp(&sim, input_row(r, k), input_row(r, k + MODEL_RAMPED));
        status = verdict < 0 ? verdict : status | verdict;
        k++;
    }
    for (size_t i = k * MODEL_N_STATE; r->states && i < (steps + 1) * MODEL_N_STATE; i++)
        r->states[i] = (real)NAN;
    for (size_t i = k * MODEL_N_OUTPUTS; r->outputs && i != (steps + 1) * MODEL_N_OUTPUTS; i++)
        r->outputs[i] = (real)NAN;
    return status;
}

/* A run in each lane wastes no lane, and no product waits for another. But each lane needs its own
 * hoisted weights, so a model that would crowd the stack takes one run at a time. */
#if LANES > 1 && {{ "0 && " if sizes.watch or stepper.feeds_through }}{{ sizes.lane }} * LANES <= {{ sizes.most_lanes }}
#define ABREAST LANES

/* Copies one lane of `count` vecs to adjacent numbers. */
KERNEL void copy_out(real *to, const real *from, int lane, int count)
{
    UNROLL for (int i = 0; i < count; i++) to[i] = from[i * LANES + lane];
}

/* Rolls out up to LANES runs. One that fails only gets a negative status: its results are void. */
APART void roll_abreast(const run *runs, int count, size_t steps, int *statuses)
{
    enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS };
    real state[N * LANES] ALIGNED = {0}, next[N * LANES] ALIGNED, hoisted[HOISTED * LANES] ALIGNED = {0};
    real now[(M + 1) * LANES] ALIGNED = {0}, then[(M + 1) * LANES] ALIGNED = {0};
    const mask every = within(splat(0), splat(0), splat(0));
    mask trusted = every;
    vec zero = splat(0);

    for (int lane = 0; lane < count; lane++) {
        model_sim sim;
        statuses[lane] = model_start_from(&sim, runs[lane].parameters, runs[lane].initial);
        if (statuses[lane] < 0) continue;
        for (int i = 0; i < N; i++) state[i * LANES + lane] = sim.state[i];
        for (int i = 0; i < HOISTED; i++) hoisted[i * LANES + lane] = sim.hoisted[i];
    }
    for (size_t k = 0;; k++) {
        mask inside = every;

        for (int lane = 0; M && k < steps && lane < count; lane++)
            statuses[lane] |= scale_inputs(now + lane, then + lane, LANES, input_row(runs + lane, k),
                                           input_row(runs + lane, k + MODEL_RAMPED));
        for (int lane = 0; runs->states && lane < count; lane++) copy_out(runs[lane].states + k * N, state, lane, N);
//% if d.outputs
        if (runs->outputs) {
            real found[MODEL_N_OUTPUTS * LANES] ALIGNED;
            measure_abreast(found, state, hoisted);
            for (int lane = 0; lane < count; lane++)
                copy_out(runs[lane].outputs + k * MODEL_N_OUTPUTS, found, lane, MODEL_N_OUTPUTS);
        }
//% endif
        if (k == steps) break;
        advance_abreast(next, state, now, then, (int64_t)k, hoisted);
        UNROLL for (int i = 0; i < N; i++) {
            store(state + i * LANES, load(next + i * LANES));
            inside &= within(load(next + i * LANES), splat(state_low[i]), splat(state_high[i]));
        }
        if (!all(inside)) EACH(j, N * LANES) zero += 0 * load(state + j); /* NaN if one is not finite */
        trusted &= inside;
    }
    for (int lane = 0; lane < count; lane++) {
        statuses[lane] |= lateness((int64_t)steps - 1) | (trusted[lane] ? 0 : MODEL_OUTSIDE_STATES);
        if (zero[lane] != 0) statuses[lane] = MODEL_BAD_RESULT;
    }
}

#else
#define ABREAST 1
#endif

int model_rollout(size_t runs, size_t steps, const model_real *parameters,
                  const model_real *initial, const model_real *inputs, size_t input_stride,
                  model_real *states, model_real *outputs, int *statuses)
{
    int overall = 0;

    for (size_t first = 0; first < runs; first += ABREAST) {
        const int count = runs - first < ABREAST ? (int)(runs - first) : ABREAST;
        run group[ABREAST];
        int verdicts[ABREAST];

        for (int lane = 0; lane < count; lane++) {
            const size_t i = first + (size_t)lane;
            group[lane].parameters = parameters ? parameters + i * MODEL_N_PARAMETERS : NULL;
            group[lane].initial = initial ? initial + i * MODEL_N_COEFFICIENTS : NULL;
            group[lane].inputs = inputs ? inputs + i * input_stride : NULL;
            group[lane].states = states ? states + i * (steps + 1) * MODEL_N_STATE : NULL;
            group[lane].outputs = outputs ? outputs + i * (steps + 1) * MODEL_N_OUTPUTS : NULL;
            verdicts[lane] = -1;
        }
#if ABREAST > 1
        if (runs > 1) roll_abreast(group, count, steps, verdicts);
#endif
        for (int lane = 0; lane < count; lane++) {
            /* Not run yet, or failed abreast: alone, it shows why and at which step. */
            const int status = verdicts[lane] < 0 ? roll_alone(group + lane, steps) : verdicts[lane];
            if (statuses) statuses[first + (size_t)lane] = status;
            if (overall >= 0) overall = status < 0 ? status : overall | status;
        }
    }
    return overall;
}
