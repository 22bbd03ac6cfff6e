/* ---- Derivatives ----
 *
 * Forward mode: a small change goes through the same weights as a step, and each activation is
 * replaced by its slope. A `layers` then holds how much each of its values moves.
 */

/* All that the derivatives of one step share. */
typedef struct {
    layers z; /* the slope of each activation, then the change of the state */
    vec by_scaled[{{ sizes.parameters }}][VECS(MODEL_N_STATE)]; /* its derivative by each scaled parameter */
} tangent;

/* Changes go through a product three at a time, so that each weight is loaded once for all. */
#define TOGETHER (LANES > 1 ? 3 : 1)
#define NEXT_LAYERS (sizeof(layers) / sizeof(vec))
#define AT(layer) (offsetof(layers, layer) / sizeof(vec))

/* add_product, for one `layers` or for TOGETHER of them in a row. */
KERNEL void add_products(vec *sum, const vec *x, const real *weights, int rows, int width, int count)
{
    if (count == 1) add_product(sum, (const real *)x, weights, rows, width);
    else UNROLL for (int first = 0; first < VECS(width); first += 3) {
        const int across = VECS(width) - first < 3 ? VECS(width) - first : 3;
        vec part[TOGETHER][3];

        UNROLL for (size_t k = 0; k < TOGETHER; k++)
            UNROLL for (int j = 0; j < 3; j++) part[k][j] = splat(0);
        for (int i = 0; i < rows; i++)
            UNROLL for (int j = 0; j < across; j++) {
                vec weight = load(weights + i * width + (first + j) * LANES);
#if LANES > 1 && defined(__AVX__)
                __asm__("" : "+x"(weight)); /* Or else gcc loads it again for each product. */
#endif
                UNROLL for (size_t k = 0; k < TOGETHER; k++)
                    part[k][j] += ((const real *)(x + k * NEXT_LAYERS))[i] * weight;
            }
        UNROLL for (size_t k = 0; k < TOGETHER; k++)
            UNROLL for (int j = 0; j < across; j++) (sum + k * NEXT_LAYERS)[first + j] += part[k][j];
    }
}

/* Takes what the state, the drive and the biases have put into each layer on to the later ones. */
KERNEL void carry(layers *d, int count, const layers *slopes)
{
    (void)d, (void)count, (void)slopes;
//% for stage in plan.stages
//% for t in stage.terms if t.source not in ("state", "drive")
    add_products((vec *)d + AT({{ stage.name }}), (vec *)d + AT({{ t.source }}), {{ t.address }}, {{ t.rows }}, {{ stage.width }}, count);
//% endfor
//% if stage.activated
    UNROLL for (int k = 0; k < count; k++)
        UNROLL for (int j = 0; j < VECS({{ stage.width }}); j++) d[k].{{ stage.name }}[j] *= slopes->{{ stage.name }}[j];
//% endif
//% endfor
}

KERNEL void clear(vec *row, int width)
{
    UNROLL for (int j = 0, count = VECS(width); j < count; j++) row[j] = splat(0);
}
//% for source in ["state"] + ["drive"] * (d.inputs | length > 0)

/* What a change of 1 in entry i of the {{ source }} puts into each layer. */
KERNEL void nudge_{{ source }}(layers *d, const real *hoisted, int i)
{
    (void)hoisted, (void)i;
//% for stage in plan.stages
//% for t in stage.terms if t.source == source
    load_row(d->{{ stage.name }}, {{ t.address }} + i * {{ stage.width }}, {{ stage.width }});
//% else
    clear(d->{{ stage.name }}, {{ stage.width }});
//% endfor
//% endfor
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
        carry(&d, 1, &t->z);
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
    UNROLL for (int f = 1; f < {{ tabled | map(attribute="terms") | map("length") | max }}; f++) {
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

/* Writes `factor * values`. Returns zeros, unless one of them is not finite. */
KERNEL vec put_column(real *column, const vec *values, real factor)
{
    vec zero = splat(0);

    UNROLL for (int j = 0; j < VECS(MODEL_N_STATE); j++) {
        const int left = MODEL_N_STATE - j * LANES;
        const vec scaled = factor * values[j];
        memcpy(column + j * LANES, &scaled, (size_t)(left < LANES ? left : LANES) * sizeof(real));
        zero += 0 * leading(scaled, left);
    }
    return zero;
}

int model_linearize(const model_sim *sim, const model_real *inputs, const model_real *next_inputs,
                    model_linearization *result)
{
    enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS, P = MODEL_N_PARAMETERS };
    tangent t;
    layers d[TOGETHER];
    vec zero = splat(0);
    const int status = touch(&t, sim, inputs, next_inputs);
    int verdict;

    if (status < 0) return status;
    memset(result->by_rise, 0, sizeof result->by_rise);
    /* The columns are those of the state, the inputs and their rises. */
    for (int first = 0; first < N + CLOCK; first += TOGETHER) {
        UNROLL for (int k = 0; k < TOGETHER; k++) {
            const int i = first + k < N + CLOCK ? first + k : 0;
            if (i < N) nudge_state(d + k, sim->hoisted, i);
//% if d.inputs
            else nudge_drive(d + k, sim->hoisted, i - N);
//% endif
        }
        carry(d, TOGETHER, &t.z);
        UNROLL for (int k = 0; k < TOGETHER; k++) {
            const int i = first + k;
            if (i < N) zero += put_column(result->by_state[i], d[k].change, 1);
//% if d.inputs
            else if (i < N + M) zero += put_column(result->by_inputs[i - N], d[k].change, input_gain[i - N]);
//% endif
//% if ramped
            else if (i < N + CLOCK)
                zero += put_column(result->by_rise[linear[i - N - M]], d[k].change, input_gain[linear[i - N - M]]);
//% endif
        }
    }
    for (int i = 0; i < N; i++) {
        result->by_state[i][i] += 1;
        result->next_state[i] = sim->state[i] + ((const real *)t.z.change)[i];
    }
//% if d.parameters
    for (int i = 0; i < P; i++)
        zero += put_column(result->by_parameters[i], t.by_scaled[i], scaling_slope(sim, i));
//% endif
//% if d.outputs
    memcpy(result->outputs_by_state, output_matrix, MODEL_N_COEFFICIENTS * sizeof result->outputs_by_state[0]);
    for (int i = MODEL_N_COEFFICIENTS; i < N; i++) memset(result->outputs_by_state[i], 0, sizeof result->outputs_by_state[i]);
//% endif
    verdict = all(within(zero, splat(0), splat(0))) ? judge(result->next_state) : MODEL_BAD_RESULT;
    return verdict < 0 ? verdict : status | verdict;
}
