/* ---- Derivatives ----
 *
 * Forward mode: a small change goes through the same weights as a step, and each activation is
 * replaced by its slope. A `layers` then holds changes, and its last member that of state's change.
 */

/* All that the derivatives of one step share. */
typedef struct {
    layers z; /* the slope of each activation, then the change of the state */
    vec by_scaled[{{ sizes.parameters }}][VECS(MODEL_N_STATE)]; /* its derivative by each scaled parameter */
} tangent;

/* Takes what the state, the drive and the biases have put into each layer on to the later ones. */
KERNEL void carry(layers *d, const layers *slopes)
{
    (void)d, (void)slopes;
//% for stage in plan.stages
//% for t in stage.terms if t.source not in ("state", "drive")
    add_product(d->{{ stage.name }}, (const real *)d->{{ t.source }}, {{ t.address }}, {{ t.rows }}, {{ stage.width }});
//% endfor
//% if stage.activated
    UNROLL for (int j = 0; j < VECS({{ stage.width }}); j++) d->{{ stage.name }}[j] *= slopes->{{ stage.name }}[j];
//% endif
//% endfor
}

KERNEL void clear(vec *row, int width)
{
    UNROLL for (int j = 0, count = VECS(width); j < count; j++) row[j] = splat(0);
}
//% for source in ["state"] + ["drive"] * (d.inputs | length > 0)

/* The derivative of the change by entry i of the {{ source }}. */
KERNEL void follow_{{ source }}(layers *d, const tangent *t, const real *hoisted, int i)
{
    (void)hoisted, (void)i;
//% for stage in plan.stages
//% for t in stage.terms if t.source == source
    load_row(d->{{ stage.name }}, {{ t.address }} + i * {{ stage.width }}, {{ stage.width }});
//% else
    clear(d->{{ stage.name }}, {{ stage.width }});
//% endfor
//% endfor
    carry(d, &t->z);
}
//% endfor
//% if d.parameters
//% set orders = [plan.degrees.max() + 1, 2] | max
//% set tabled = plan.sums | selectattr("factors", "eq", "features") | list

static void follow_scaled(tangent *t, const model_sim *sim, const real *drive)
{
    enum { P = MODEL_N_PARAMETERS, N = MODEL_N_STATE };
//% if tabled
    real value[P][{{ orders }}], slope[P][{{ orders }}]; /* of the Chebyshev polynomials */
//% endif

    (void)sim, (void)drive;
    for (int i = 0; i < P; i++) {
        layers d;
//% for stage in plan.stages
        load_row(d.{{ stage.name }}, bias_terms + (1 + i) * {{ plan.sums[0].terms.shape[1] }} + {{ stage.bias }}, {{ stage.width }});
//% endfor
        carry(&d, &t->z);
        memcpy(t->by_scaled[i], d.change, sizeof d.change);
//% if tabled
        value[i][0] = slope[i][1] = 1;
        value[i][1] = scale_parameter(i, sim->parameters[i]);
        slope[i][0] = 0;
        for (int k = 2; k < {{ orders }}; k++) {
            value[i][k] = 2 * value[i][1] * value[i][k - 1] - value[i][k - 2];
            slope[i][k] = 2 * (value[i][k - 1] + value[i][1] * slope[i][k - 1]) - slope[i][k - 2];
        }
//% endif
    }
//% if tabled
    for (int f = 1; f < {{ tabled | map(attribute="terms") | map("length") | max }}; f++) {
        vec term[VECS(N)]; /* what multiplies this feature in the change */
        clear(term, N);
//% for s in tabled
//% set count, width = s.terms.shape
//% if s.name == "source_terms"
        if (f < {{ count }}) load_row(term, source_terms + f * N, N);
//% else
        if (f < {{ count }}) add_product(term, {{ "sim->state" if s.name == "state_terms" else "drive" }}, {{ s.name }} + f * {{ width }}, {{ width // stepper.state_size }}, N);
//% endif
//% endfor
        UNROLL for (int i = 0; i < P; i++) {
            real rate = 1;
            UNROLL for (int k = 0; k < P; k++) rate *= (k == i ? slope[k] : value[k])[degrees[f * P + k]];
            UNROLL for (int j = 0; j < VECS(N); j++) t->by_scaled[i][j] += rate * term[j];
        }
    }
//% endif
}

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

/* Evaluates a step without taking it. Returns its status, but for that of the new state. */
static int touch(tangent *t, const model_sim *sim, const real *inputs, const real *next_inputs)
{
    real drive[DRIVE + 1 + SPARE] = {0};
    int status = scale_inputs(drive, 1, inputs, next_inputs ? next_inputs : inputs);

    if (status < 0) return status;
    status |= read_clock(drive, sim->steps) | sim->parameter_status;
    evaluate(&t->z, sim, drive);
//% for stage in plan.stages if stage.activated
    UNROLL for (int j = 0; j < VECS({{ stage.width }}); j++)
//% if stepper.activation == "tanh"
        t->z.{{ stage.name }}[j] = 1 - t->z.{{ stage.name }}[j] * t->z.{{ stage.name }}[j];
//% else
        t->z.{{ stage.name }}[j] = 1 + at_most(splat(0), t->z.{{ stage.name }}[j]);
//% endif
//% endfor
//% if d.parameters
    follow_scaled(t, sim, drive);
//% endif
    return status;
}

/* Writes `factor * values` down a column. Returns zeros, unless one of them is not finite. */
KERNEL vec put_column(real *matrix, int width, int column, const vec *values, real factor)
{
    vec scaled[VECS(MODEL_N_STATE)], zero = splat(0);

    UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) {
        scaled[j] = factor * values[j];
        zero += 0 * leading(scaled[j], MODEL_N_STATE - j * LANES);
    }
    UNROLL for (int i = 0; i < MODEL_N_STATE; i++) matrix[i * width + column] = ((const real *)scaled)[i];
    return zero;
}

int model_linearize(const model_sim *sim, const model_real *inputs, const model_real *next_inputs,
                    model_linearization *result)
{
    enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS, P = MODEL_N_PARAMETERS };
    tangent t;
    layers d;
    vec zero = splat(0);
    const int status = touch(&t, sim, inputs, next_inputs);
    int verdict;

    if (status < 0) return status;
    for (int i = 0; i < N; i++) {
        follow_state(&d, &t, sim->hoisted, i);
        zero += put_column((real *)result->a, N, i, d.change, 1);
        result->a[i][i] += 1;
        result->next_state[i] = sim->state[i] + ((const real *)t.z.change)[i];
    }
    memset(result->b_rise, 0, sizeof result->b_rise);
//% if d.inputs
    for (int i = 0; i < M; i++) {
        follow_drive(&d, &t, sim->hoisted, i);
        zero += put_column((real *)result->b, M, i, d.change, input_gain[i]);
    }
//% endif
//% if ramped
    for (int r = 0; r < CLOCK - M; r++) {
        follow_drive(&d, &t, sim->hoisted, M + r);
        zero += put_column((real *)result->b_rise, M, linear[r], d.change, input_gain[linear[r]]);
    }
//% endif
//% if d.parameters
    for (int i = 0; i < P; i++)
        zero += put_column((real *)result->b_parameters, P, i, t.by_scaled[i], scaling_slope(sim, i));
//% endif
//% if d.outputs
    memcpy(result->c, output_rows, sizeof result->c);
//% endif
    verdict = all(within(zero, splat(0), splat(0))) ? judge(result->next_state) : MODEL_BAD_RESULT;
    return verdict < 0 ? verdict : status | verdict;
}
