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
#if LANES > 1 && {{ sizes.lane }} * LANES <= {{ sizes.most_lanes }}
#define ABREAST LANES

/* sum += x @ weights in every lane. With `own`, each weight is a vec: a value for each lane. */
KERNEL void add_lane_tile(vec *sum, const vec *x, const real *weights, int own, int rows, int width,
                          int count)
{
    vec part[12] = {{ "{{0}}" }};

    UNROLL for (int j = 0; j < count; j++) part[j] = sum[j];
    ROLLED for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < count; j++) {
            const int at = i * width + j;
            part[j] += x[i] * (own ? load(weights + at * LANES) : splat(weights[at]));
        }
    UNROLL for (int j = 0; j < count; j++) sum[j] = part[j];
}

KERNEL void add_lanes(vec *sum, const vec *x, const real *weights, int own, int rows, int width)
{
    /* Tiles of nearly equal size, each within the 16 registers of x86. */
    const int tiles = (width + 11) / 12, size = (width + tiles - 1) / tiles, rest = width % size;
    const int step = own ? LANES : 1, tiled = width - rest;

    for (int j = 0; j < tiled; j += size)
        add_lane_tile(sum + j, x, weights + j * step, own, rows, width, size);
    if (rest) add_lane_tile(sum + tiled, x, weights + tiled * step, own, rows, width, rest);
}

KERNEL void copy_lanes(vec *to, const vec *from, int count)
{
    UNROLL for (int j = 0; j < count; j++) to[j] = from[j];
}

KERNEL void step_lanes(vec *state, const vec *drive, const vec *hoisted)
{
//% for stage in plan.stages
    vec {{ stage.name }}[{{ stage.width }}];
//% endfor

    (void)drive;
//% for stage in plan.stages

    copy_lanes({{ stage.name }}, hoisted + {{ stage.bias }}, {{ stage.width }});
//% for t in stage.terms
    add_lanes({{ stage.name }}, {{ t.source }}, {{ "(const real *)(%s), 1" % t.address if t.weights is none else t.address + ", 0" }}, {{ t.rows }}, {{ stage.width }});
//% endfor
//% if stage.activated
    activate({{ stage.name }}, {{ stage.width }});
//% endif
//% endfor

    UNROLL for (int i = 0; i < MODEL_N_STATE; i++) state[i] += change[i];
}

/* Copies one lane of `count` vecs to adjacent numbers. */
KERNEL void copy_out(real *to, const vec *from, int lane, int count)
{
    UNROLL for (int i = 0; i < count; i++) to[i] = ((const real *)from)[i * LANES + lane];
}

KERNEL void record_lanes(const run *runs, int count, size_t k, const vec *state)
{
    if (runs->states)
        for (int lane = 0; lane < count; lane++)
            copy_out(runs[lane].states + k * MODEL_N_STATE, state, lane, MODEL_N_STATE);
//% if d.outputs
    if (runs->outputs) {
        vec sum[MODEL_N_OUTPUTS];
        UNROLL for (int i = 0; i < MODEL_N_OUTPUTS; i++) sum[i] = splat(0);
        add_lanes(sum, state, output_matrix, 0, MODEL_N_COEFFICIENTS, MODEL_N_OUTPUTS);
        UNROLL for (int i = 0; i < MODEL_N_OUTPUTS; i++) sum[i] += output_offset[i];
        for (int lane = 0; lane < count; lane++)
            copy_out(runs[lane].outputs + k * MODEL_N_OUTPUTS, sum, lane, MODEL_N_OUTPUTS);
    }
//% endif
}

/* Rolls out up to LANES runs. One that fails only gets a negative status: its results are void. */
APART void roll_abreast(const run *runs, int count, size_t steps, int *statuses)
{
    vec state[MODEL_N_STATE] = {{ "{{0}}" }}, drive[DRIVE + 1] = {{ "{{0}}" }}, hoisted[HOISTED] = {{ "{{0}}" }};
    mask inside = within(splat(0), splat(0), splat(0));
    int late = 0;

    for (int lane = 0; lane < count; lane++) {
        model_sim sim;
        statuses[lane] = model_start_from(&sim, runs[lane].parameters, runs[lane].initial);
        if (statuses[lane] < 0) continue;
        for (int i = 0; i < MODEL_N_STATE; i++) ((real *)state)[i * LANES + lane] = sim.state[i];
        for (int i = 0; i < HOISTED; i++) ((real *)hoisted)[i * LANES + lane] = sim.hoisted[i];
    }
    for (size_t k = 0;; k++) {
        real signals[DRIVE + 1];

        for (int lane = 0; MODEL_N_INPUTS && k < steps && lane < count; lane++)
            statuses[lane] |= scale_inputs((real *)drive + lane, LANES, input_row(runs + lane, k),
                                           input_row(runs + lane, k + MODEL_RAMPED));
        record_lanes(runs, count, k, state);
        if (k == steps) break;
        late |= read_clock(signals, (int64_t)k);
        for (int i = CLOCK; i < DRIVE; i++) drive[i] = splat(signals[i]);
        step_lanes(state, drive, hoisted);
        UNROLL for (int i = 0; i < MODEL_N_STATE; i++)
            inside &= within(state[i], splat(state_low[i]), splat(state_high[i]));
    }
    for (int lane = 0; lane < count; lane++) {
        /* Each step adds to the state, so an entry that was ever not finite still is not. */
        real last[MODEL_N_STATE];
        copy_out(last, state, lane, MODEL_N_STATE);
        statuses[lane] |= judge(last) | late | (inside[lane] ? 0 : MODEL_OUTSIDE_STATES);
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
