/* ---- Step ---- */

/* The drive is what pushes the state: the scaled inputs, the rise of the linear ones over the
 * step, and from entry CLOCK on the signals that depend on time alone. */
#define DRIVE {{ stepper.drive_size }}
#define CLOCK {{ d.inputs | length + stepper.ramped | length }}

/* Returns 0, MODEL_OUTSIDE_INPUTS or MODEL_BAD_INPUTS. Entries of `drive` are `stride` apart. */
KERNEL int scale_inputs(real *drive, int stride, const real *now, const real *next)
{
    int outside = 0;

//% if d.inputs
    UNROLL for (int i = 0; i < MODEL_N_INPUTS; i++) {
        if (!(now[i] >= input_low[i] && now[i] <= input_high[i])) {
            if (!isfinite(now[i])) return MODEL_BAD_INPUTS;
            outside = MODEL_OUTSIDE_INPUTS;
        }
        drive[i * stride] = (now[i] - input_centre[i]) * input_gain[i] + input_shift[i];
    }
//% else
    (void)drive, (void)stride, (void)now;
//% endif
//% if ramped
    UNROLL for (int r = 0; r < CLOCK - MODEL_N_INPUTS; r++) {
        const int i = linear[r];
        if (!(next[i] >= input_low[i] && next[i] <= input_high[i])) {
            if (!isfinite(next[i])) return MODEL_BAD_INPUTS;
            outside = MODEL_OUTSIDE_INPUTS;
        }
        drive[(MODEL_N_INPUTS + r) * stride] = (next[i] - now[i]) * input_gain[i];
    }
//% else
    (void)next;
//% endif
    return outside;
}

/* Fills the drive from CLOCK on, for the step that follows `steps` steps. Returns 0 or
 * MODEL_OUTSIDE_TIMES. */
KERNEL int read_clock(real *drive, int64_t steps)
{
//% set waves = stepper.frequencies | length
//% set last, columns = stepper.schedule.shape[0] - 1, stepper.schedule.shape[1]
//% if waves
    for (int i = 0; i < {{ waves }}; i++) {
        /* A whole turn is 2^64, so the product wraps round exactly and the phase never drifts. */
        const uint64_t phase = (uint64_t)steps * turns[i];
//% if single
        const real angle = (real)(int32_t)(phase >> 32) * (6.28318531f / 4294967296.0f);
//% else
        const real angle = (real)(int64_t)phase * (6.283185307179586 / 18446744073709551616.0);
//% endif
        drive[CLOCK + i] = sin{{ f }}(angle);
        drive[CLOCK + {{ waves }} + i] = cos{{ f }}(angle);
    }
//% endif
//% if columns
    const size_t row = steps <= 0 ? 0 : steps < {{ last }} ? (size_t)steps : {{ last }};
    for (size_t i = 0; i < {{ columns }}; i++) drive[CLOCK + {{ 2 * waves }} + i] = schedule[row * {{ columns }} + i];
//% endif
//% if not waves and not columns
    (void)drive, (void)steps;
//% endif
//% if d.trusted_steps is none
    return 0;
//% else
    return steps >= {{ d.trusted_steps }} ? MODEL_OUTSIDE_TIMES : 0;
//% endif
}

/* The values of the network. The next state is the state plus `change`. */
typedef struct {
//% for stage in plan.stages
    vec {{ stage.name }}[VECS({{ stage.width }})];
//% endfor
} layers;

KERNEL void evaluate(layers *z, const model_sim *sim, const real *drive)
{
    const real *state = sim->state, *hoisted = sim->hoisted;

    (void)state, (void)drive;
//% for stage in plan.stages

    load_row(z->{{ stage.name }}, hoisted + {{ stage.bias }}, {{ stage.width }});
//% for t in stage.terms
    add_product(z->{{ stage.name }}, {{ t.source if t.source in ("state", "drive") else "(const real *)z->" + t.source }}, {{ t.address }}, {{ t.rows }}, {{ stage.width }});
//% endfor
//% if stage.activated
    activate(z->{{ stage.name }}, VECS({{ stage.width }}));
//% endif
//% endfor
}

int model_step_ramp(model_sim *sim, const model_real *inputs, const model_real *next_inputs)
{
    real drive[DRIVE + 1 + SPARE] = {0};
    layers z;
    vec next[VECS(MODEL_N_STATE)];
    mask inside = within(splat(0), splat(0), splat(0));
    int status = scale_inputs(drive, 1, inputs, next_inputs ? next_inputs : inputs);

    if (status < 0) return status;
    status |= read_clock(drive, sim->steps) | sim->parameter_status;
    evaluate(&z, sim, drive);
    UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) {
        const int i = j * LANES;
        next[j] = load(sim->state + i) + leading(z.change[j], MODEL_N_STATE - i);
        inside &= within(next[j], load(state_low + i), load(state_high + i));
    }
    /* A NaN is not inside either, so one test serves the usual step. */
    if (!all(inside)) {
        real suspect[VECS(MODEL_N_STATE) * LANES];
        UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) store(suspect + j * LANES, next[j]);
        if (judge(suspect) < 0) return MODEL_BAD_RESULT;
        status |= MODEL_OUTSIDE_STATES;
    }
    UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) store(sim->state + j * LANES, next[j]);
    sim->steps++;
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
    vec sum[VECS(MODEL_N_OUTPUTS)];

    for (int j = 0; j < VECS(MODEL_N_OUTPUTS); j++) sum[j] = splat(0);
    add_product(sum, sim->state, output_matrix, MODEL_N_COEFFICIENTS, MODEL_N_OUTPUTS);
    for (int i = 0; i < MODEL_N_OUTPUTS; i++) outputs[i] = output_offset[i] + ((const real *)sum)[i];
//% else
    (void)sim, (void)outputs;
//% endif
}
