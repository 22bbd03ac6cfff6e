/* ---- What podstep's Python runtime calls, to do in one call what would take it many ---- */
#if defined(__unix__) || defined(__APPLE__) || defined(_WIN32) /* and not on a microcontroller */

/* The arguments of model_drive. Linear outputs are `offset + coefficients @ matrix`, in double. */
typedef struct {
    model_sim *sim;
    const real *inputs, *next_inputs;
    real *previous;
    const double *matrix, *offset;
    double *outputs;
} driver;

MODEL_API int model_drive(const driver *given);

/* Takes a step, keeps the state that it left, and writes the outputs. */
int model_drive(const driver *given)
{
    int status;

    memcpy(given->previous, given->sim->state, MODEL_N_STATE * sizeof(real));
    status = model_step_ramp(given->sim, given->inputs, given->next_inputs);
//% if d.outputs and readout.is_linear
    double sums[MODEL_N_OUTPUTS] = {0};
    for (int i = 0; i < MODEL_N_COEFFICIENTS; i++)
        for (int j = 0; j < MODEL_N_OUTPUTS; j++) sums[j] += (double)given->sim->state[i] * given->matrix[i * MODEL_N_OUTPUTS + j];
    for (int j = 0; j < MODEL_N_OUTPUTS; j++) given->outputs[j] = sums[j] + given->offset[j];
//% elif d.outputs
    real found[MODEL_N_OUTPUTS];
    model_outputs(given->sim, found);
    for (int j = 0; j < MODEL_N_OUTPUTS; j++) given->outputs[j] = (double)found[j];
//% endif
    return status;
}
//% if d.outputs

/* Each returns where the doubles go on. */
static double *take_in(real *to, double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = (real)from[i];
    return from + count;
}

static double *hand_out(double *to, const real *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = (double)from[i];
    return to + count;
}

MODEL_API size_t model_filter_bytes(void);
MODEL_API int model_filter(model_observer *observer, real *settings, double *belief, int count, int errors, int task);

size_t model_filter_bytes(void)
{
    return sizeof(model_observer);
}

/* Predicts (task 1), corrects (2) or does both (3), with `count` sensors and so many errors of a step.
 *
 *   observer  zeros at first; it only saves hoisting the same parameters again
 *   settings  input_noise, drift, the errors, the sensors' weights and noise, and room for 3 * count
 *   belief    the state, the parameters, R with its zeros, innovations, surprise and any watch, which
 *             are updated; then the steps taken, both inputs, and the readings less their offsets
 */
int model_filter(model_observer *observer, real *settings, double *belief, int count, int errors, int task)
{
    enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS, P = MODEL_N_PARAMETERS };
    model_sim *const sim = &observer->sim;
    const real *const weights = settings + M + P + errors * N;
    real *const room = settings + M + P + errors * N + (MODEL_N_COEFFICIENTS + 1) * count;
    const sensors read = {count, weights, room - count, room + 2 * count, room, room + count};
    real guess[P + 1] = {0}, inputs[2 * M + 1];
    double *at = take_in(guess, take_in(sim->state, belief, N), P);
    int status = 0;

    for (int i = 0; i < UNKNOWNS; i++) at = take_in(observer->factor + ROW(i) + i, at + i, UNKNOWNS - i);
    at = take_in(room, at, 2 * count);
//% if sizes.watch
    at = take_in(sim->watch, at, WATCH);
//% endif
    sim->steps = (int64_t)*at++;
    take_in(room + 2 * count, take_in(inputs, at, 2 * M), count);
    memcpy(observer->input_noise, settings, M * sizeof(real));
    memcpy(observer->drift, settings + M, P * sizeof(real));
    if (observer->process_noise == 0 || memcmp(guess, sim->parameters, P * sizeof(real))) {
        if ((status = model_set_parameters(sim, guess)) < 0) return status;
        observer->process_noise = 1;
    }

    if (task & 1 && (status = predict(observer, inputs, inputs + M, settings + M + P, errors)) < 0) return status;
    if (task & 2) status |= correct(observer, &read);
    if (status < 0) return status;

    at = hand_out(belief, sim->state, N);
    for (int i = 0; i < P; i++, at++) /* One that has not moved keeps all its digits. */
        if (sim->parameters[i] != guess[i]) *at = (double)sim->parameters[i];
    for (int i = 0; i < UNKNOWNS; i++) at = hand_out(at + i, observer->factor + ROW(i) + i, UNKNOWNS - i);
    hand_out(at, room, 2 * count);
//% if sizes.watch
    hand_out(at + 2 * count, sim->watch, WATCH);
//% endif
    return status | doubtful(observer, room + count, count);
}
//% endif
#endif
