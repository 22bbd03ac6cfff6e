/* ---- The observer: a square-root extended Kalman filter ----
 *
 * The unknowns are the state, then the scaled parameters. Their covariance is R' R, where R is
 * upper triangular and stored row after row without its zeros. Only rotations change it, so the
 * covariance cannot lose its symmetry or turn negative, and R needs half the digits.
 */
#define UNKNOWNS (MODEL_N_STATE + MODEL_N_PARAMETERS)
#define PACKED (UNKNOWNS * (UNKNOWNS + 1) / 2)

/* Entry (i, j) of R is at ROW(i) + j, for j from i on. */
#define ROW(i) ((i) * (2 * UNKNOWNS - (i) - 1) / 2)

/* hypot(a, b). The squares of a small model's numbers would underflow. */
static real length(real a, real b)
{
    const real x = a < 0 ? -a : a, y = b < 0 ? -b : b;
    const real large = x > y ? x : y, ratio = (x > y ? y : x) / (large > 0 ? large : 1);
    return large * sqrt{{ f }}(1 + ratio * ratio);
}

/* Turns two rows, from column `first` on, by the angle that takes (a, b) to (length, 0). */
static real rotate(real *upper, real *lower, int first, real a, real b)
{
    const real r = length(a, b), c = a / r, s = b / r;

    for (int j = first; j < UNKNOWNS; j++) {
        const real x = upper[j], y = lower[j];
        upper[j] = c * x + s * y;
        lower[j] = c * y - s * x;
    }
    return r;
}

/* Adds row' row to the covariance, and spoils the row. */
static void widen(real *factor, real *row)
{
    for (int i = 0; i < UNKNOWNS; i++)
        if (row[i] != 0) rotate(factor + ROW(i), row, i, factor[ROW(i) + i], row[i]);
}

/* The same for an error of `size * direction` in the state. */
static void widen_along(real *factor, const real *direction, real size)
{
    real row[UNKNOWNS] = {0};

    for (int i = 0; i < MODEL_N_STATE; i++) row[i] = size * direction[i];
    widen(factor, row);
}

/* Entry i of R times the weights, which lie `stride` apart and apply to the coefficients. */
static real seen(const real *factor, int i, const real *weights, size_t stride)
{
    real sum = 0;

    for (int j = i; j < MODEL_N_COEFFICIENTS; j++) sum += factor[ROW(i) + j] * weights[(size_t)j * stride];
    return sum;
}

/* The standard deviation of that weighted sum, plus an independent error of this size. */
static real deviation(const real *factor, const real *weights, size_t stride, real size)
{
    for (int i = 0; i < MODEL_N_COEFFICIENTS; i++) size = length(size, seen(factor, i, weights, stride));
    return size;
}

static int all_sizes(const real *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!(x[i] >= 0 && isfinite(x[i]))) return 0;
    return 1;
}

/* The standard deviation of one unknown. */
static real own_deviation(const real *factor, int column)
{
    real size = 0;

    for (int i = 0; i <= column; i++) size = length(size, factor[ROW(i) + column]);
    return size;
}
//% if d.parameters

/* Adds a standard deviation to a parameter, in its own units. Half of its range is the most. */
static void widen_parameter(real *factor, const model_sim *sim, int i, real size)
{
    real row[UNKNOWNS] = {0};
    const real rate = length(scaling_slope(sim, i), 0);

    if (rate > 0) row[MODEL_N_STATE + i] = size * rate < 1 ? size * rate : 1;
    widen(factor, row);
}

static real clamp(real x, const real *range)
{
    return x < range[0] ? range[0] : x > range[1] ? range[1] : x;
}

/* Finds the shifted parameters. Where one would leave its range, the shift becomes the likeliest
 * that stops at the end, and the result is MODEL_OUTSIDE_PARAMETERS. */
static int confine(real *moved, real *shift, const real *factor, const model_sim *sim)
{
    int status = 0;

    for (int p = 0; p < MODEL_N_PARAMETERS; p++) {
        const int column = MODEL_N_STATE + p;
        const real size = own_deviation(factor, column);
        const real wanted = scale_parameter(p, sim->parameters[p]) + shift[column];
        const real excess = wanted - clamp(wanted, scaled_ranges + 2 * p);

        if (size == 0 || excess == 0) continue;
        status = MODEL_OUTSIDE_PARAMETERS;
        for (int i = 0; i <= column; i++) {
            const real share = factor[ROW(i) + column] / size * (excess / size);
            for (int j = i; j < UNKNOWNS; j++) shift[j] -= share * factor[ROW(i) + j];
        }
    }
    for (int p = 0; p < MODEL_N_PARAMETERS; p++) {
        const real x = sim->parameters[p], step = shift[MODEL_N_STATE + p];

        moved[p] = x;
        if (step == 0) continue;
//% if stepper.parameter_scaling.logarithmic.any()
        moved[p] = logarithmic[p] ? x * exp{{ f }}(step / parameter_gain[p]) : x + step / parameter_gain[p];
//% else
        moved[p] = x + step / parameter_gain[p];
//% endif
        moved[p] = clamp(moved[p], physical_ranges + 2 * p);
    }
    return status;
}

/* What the filter has learned rests on derivatives at the old parameters. So a shift that moves
 * them far is itself held in doubt, or else the filter would grow sure of a wrong value. */
static void doubt_shift(real *factor, const real *shift)
{
    real row[UNKNOWNS] = {0}, share = 0;

    for (int j = MODEL_N_STATE; j < UNKNOWNS; j++) {
        const real moved = length(shift[j], 0) / {{ far }}{{ f }};
        if (moved > share) share = moved < 1 ? moved : 1;
    }
    /* Apart, since what is stale is how the state follows the parameters. */
    widen_along(factor, shift, share);
    for (int j = MODEL_N_STATE; j < UNKNOWNS; j++) row[j] = share * shift[j];
    widen(factor, row);
}
//% endif

/* Returns MODEL_OUTSIDE_STATES if the estimate is outside the trusted states by more than it is
 * uncertain or by their whole span, or if some output's readings keep contradicting it. */
static int doubtful(const model_observer *observer, const real *surprise, int count)
{
    for (int i = 0; i < MODEL_N_STATE; i++) {
        const real x = observer->sim.state[i], beyond = x < state_low[i] ? state_low[i] - x : x - state_high[i];
        if (beyond <= 0) continue;
        if (beyond > state_high[i] - state_low[i] || beyond > 3 * own_deviation(observer->factor, i))
            return MODEL_OUTSIDE_STATES;
    }
    for (int i = 0; i < count; i++)
        if (surprise[i] > {{ most_surprise }}{{ f }}) return MODEL_OUTSIDE_STATES;
    return 0;
}

int model_observer_start(model_observer *observer, model_real uncertainty,
                         const model_real *parameter_std)
{
    if (!all_sizes(&uncertainty, 1)) return MODEL_BAD_NOISE;
    for (int i = 0; parameter_std && i < MODEL_N_PARAMETERS; i++)
        if (!(parameter_std[i] >= 0)) return MODEL_BAD_NOISE;

    observer->process_noise = 1;
    memset(observer->input_noise, 0, sizeof observer->input_noise);
    memset(observer->drift, 0, sizeof observer->drift);
    for (int i = 0; i < {{ sizes.outputs }}; i++) observer->innovations[i] = (real)NAN;
    memset(observer->surprise, 0, sizeof observer->surprise);
    memset(observer->factor, 0, sizeof observer->factor);
    for (int i = 0; i < MODEL_N_STATE; i++)
        widen_along(observer->factor, start_errors + i * MODEL_N_STATE, uncertainty);
//% if d.parameters
    for (int i = 0; parameter_std && i < MODEL_N_PARAMETERS; i++)
        widen_parameter(observer->factor, &observer->sim, i, parameter_std[i]);
//% endif
    return observer->sim.parameter_status;
}

/* `errors` has `count` independent errors of a step. */
static int predict(model_observer *observer, const real *inputs, const real *next_inputs, const real *errors,
                   int count)
{
    model_sim *const sim = &observer->sim;
    real factor[PACKED] = {0}, slopes[SLOPES], by_scaled[{{ sizes.parameters }}][MODEL_N_STATE] = {{ "{{0}}" }};
    int status = WIDEST(find_slopes)(slopes, sim, inputs, next_inputs);

    if (status < 0) return status;
    if (!all_sizes(&observer->process_noise, 1) || !all_sizes(observer->input_noise, MODEL_N_INPUTS)
        || !all_sizes(observer->drift, MODEL_N_PARAMETERS))
        return MODEL_BAD_NOISE;

    for (int i = 0; i < count; i++) widen_along(factor, errors + i * MODEL_N_STATE, observer->process_noise);
//% if d.parameters
    for (int i = 0; i < MODEL_N_PARAMETERS; i++) {
        widen_parameter(factor, sim, i, observer->drift[i]);
        if (own_deviation(observer->factor, MODEL_N_STATE + i) > 0) WIDEST(follow_parameter)(by_scaled[i], i, 1, slopes, sim);
    }
//% endif
//% if d.inputs
    for (int i = 0; i < MODEL_N_INPUTS; i++) {
        real moved[MODEL_N_STATE];
        if (observer->input_noise[i] == 0) continue;
        WIDEST(follow_input)(moved, i, 1, slopes, sim);
        widen_along(factor, moved, observer->input_noise[i]);
    }
//% endif
    for (int i = 0; i < UNKNOWNS; i++) {
        real row[UNKNOWNS + SPARE] = {0};
        for (int j = i; j < UNKNOWNS; j++) row[j] = observer->factor[ROW(i) + j];
        WIDEST(follow_state)(row, row, slopes, sim);
        for (int p = 0; p < MODEL_N_PARAMETERS; p++)
            for (int j = 0; j < MODEL_N_STATE; j++) row[j] += row[MODEL_N_STATE + p] * by_scaled[p][j];
        widen(factor, row);
    }
    if (!all_finite(factor, PACKED)) return MODEL_BAD_RESULT;

    status = model_step_ramp(sim, inputs, next_inputs ? next_inputs : inputs);
    if (status < 0) return status;
    memcpy(observer->factor, factor, sizeof factor);
    return status & ~MODEL_OUTSIDE_STATES;
}

int model_observer_predict(model_observer *observer, const model_real *inputs,
                           const model_real *next_inputs)
{
    const int status = predict(observer, inputs, next_inputs, step_errors, MODEL_N_STATE);

    return status < 0 ? status : status | doubtful(observer, observer->surprise, MODEL_N_OUTPUTS);
}

/* Takes in one reading, which is `miss` above the estimate before its shift. */
static void absorb(real *factor, real *shift, const real *weights, size_t stride, real miss, real noise)
{
    real gain[UNKNOWNS] = {0};

    for (int j = 0; j < MODEL_N_COEFFICIENTS; j++) miss -= weights[(size_t)j * stride] * shift[j];
    /* From the last row up, so that R stays triangular. The noise grows into that of the miss. */
    for (int i = MODEL_N_COEFFICIENTS - 1; i >= 0; i--)
        noise = rotate(gain, factor + ROW(i), i, noise, seen(factor, i, weights, stride));
    for (int j = 0; j < UNKNOWNS; j++) shift[j] += gain[j] * (miss / noise);
}

/* `weights` has a column for each. `values` are the readings less their offsets, and are spoilt. */
typedef struct {
    int count;
    const real *weights, *errors;
    real *values, *innovations, *surprise;
} sensors;

static int correct(model_observer *observer, const sensors *read)
{
    model_sim *const sim = &observer->sim;
    const size_t stride = (size_t)read->count;
    real factor[PACKED], shift[UNKNOWNS] = {0}, moved[{{ sizes.parameters }}];
    int status = 0;

    memcpy(factor, observer->factor, sizeof factor);
    for (int i = 0; i < read->count; i++) {
        const real *const weights = read->weights + i;
        real miss = read->values[i];

        if (isnan(miss)) continue;
        for (int j = 0; j < MODEL_N_COEFFICIENTS; j++) miss -= weights[j * read->count] * sim->state[j];
        read->values[i] = miss / deviation(observer->factor, weights, stride, read->errors[i]);
        absorb(factor, shift, weights, stride, miss, read->errors[i]);
    }
//% if d.parameters
    status = confine(moved, shift, factor, sim);
    doubt_shift(factor, shift);
//% endif
    for (int i = 0; i < MODEL_N_STATE; i++) shift[i] += sim->state[i];
    if (!all_finite(shift, UNKNOWNS) || !all_finite(factor, PACKED)) return MODEL_BAD_RESULT;
//% if d.parameters
    if (memcmp(moved, sim->parameters, sizeof moved) && model_set_parameters(sim, moved) < 0)
        return MODEL_BAD_RESULT;
//% else
    (void)moved;
//% endif

    memcpy(sim->state, shift, MODEL_N_STATE * sizeof(real));
    memcpy(observer->factor, factor, sizeof factor);
    for (int i = 0; i < read->count; i++) {
        /* One wild reading counts as 6 standard deviations, and is forgiven. */
        const real square = read->values[i] * read->values[i];
        if (!isnan(square)) read->surprise[i] += ((square < 36 ? square : 36) - read->surprise[i]) / 10;
        read->innovations[i] = read->values[i];
    }
    return status | sim->parameter_status;
}

int model_observer_correct(model_observer *observer, const model_real *readings,
                           const model_real *noise)
{
    real values[MODEL_N_OUTPUTS], errors[MODEL_N_OUTPUTS] = {0};
    const sensors read = {MODEL_N_OUTPUTS, output_matrix, errors, values, observer->innovations, observer->surprise};
    int status;

    for (int i = 0; i < MODEL_N_OUTPUTS; i++) {
        /* The offset goes first: added to the sum, one such as 293 K would cost it digits. */
        values[i] = readings[i] - output_offset[i];
        if (isnan(readings[i])) continue;
        if (!isfinite(readings[i]){{ "" if readout.is_linear else " || !readable[i]" }}) return MODEL_BAD_READINGS;
        if (!(noise[i] > 0 && isfinite(noise[i]))) return MODEL_BAD_NOISE;
        errors[i] = length(noise[i], output_errors[i]);
    }
    status = correct(observer, &read);
    return status < 0 ? status : status | doubtful(observer, observer->surprise, MODEL_N_OUTPUTS);
}

void model_observer_std(const model_observer *observer, model_real *outputs, model_real *parameters)
{
    real slopes[MODEL_N_COEFFICIENTS * MODEL_N_OUTPUTS];

    output_slopes(slopes, &observer->sim);
    for (int i = 0; outputs && i < MODEL_N_OUTPUTS; i++)
        outputs[i] = deviation(observer->factor, slopes + i, MODEL_N_OUTPUTS, output_errors[i]);
//% if d.parameters
    for (int i = 0; parameters && i < MODEL_N_PARAMETERS; i++) {
        const real size = own_deviation(observer->factor, MODEL_N_STATE + i);
        parameters[i] = size > 0 ? size / length(scaling_slope(&observer->sim, i), 0) : 0;
    }
//% else
    (void)parameters;
//% endif
}
