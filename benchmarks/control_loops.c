/* Timed loops for control.py: exact derivatives, finite differences and the observer. */
#define _POSIX_C_SOURCE 199309L
#include "model.h"

#include <math.h>
#include <string.h>
#include <time.h>

enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS, P = MODEL_N_PARAMETERS, REPEATS = 100 };

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + 1e-9 * (double)t.tv_nsec;
}

static void column(model_real *restrict slopes, const model_real *restrict moved,
                   const model_real *restrict still, model_real h)
{
    const model_real rate = 1 / h;
    for (int i = 0; i < N; i++) slopes[i] = (moved[i] - still[i]) * rate;
}

/* Forward differences at their cheapest: one step for each column, and only the state restored. */
static void differences(model_sim *sim, const model_real *inputs, model_linearization *result)
{
    model_real x[sizeof sim->state / sizeof(model_real)], u[M + 1], p[P + 1];

    memcpy(x, sim->state, sizeof x);
    memcpy(u, inputs, M * sizeof *u);
    memcpy(p, sim->parameters, P * sizeof *p);
    model_step(sim, u);
    memcpy(result->next_state, sim->state, sizeof result->next_state);
    for (int j = 0; j < N + M + P; j++) {
        model_real *nudged = j < N ? sim->state + j : j < N + M ? u + j - N : p + j - N - M;
        model_real before, h;

        memcpy(sim->state, x, sizeof x);
        sim->steps--;
        before = *nudged;
        h = (model_real)1e-3 * (1 + (before < 0 ? -before : before));
        *nudged += h;
        if (j >= N + M) model_set_parameters(sim, p);
        model_step(sim, u);
        if (j < N) column(result->by_state[j], sim->state, result->next_state, h);
        else if (j < N + M) column(result->by_inputs[j - N], sim->state, result->next_state, h);
        else column(result->by_parameters[j - N - M], sim->state, result->next_state, h);
        if (j >= N) *nudged = before;
    }
    memcpy(sim->state, x, sizeof x);
    sim->steps--;
    if (P) model_set_parameters(sim, p);
}

/* Returns the seconds of one linearization, 10 steps into a run. */
double time_derivatives(int exact, const model_real *parameters, const model_real *inputs,
                        model_linearization *result)
{
    model_sim sim;
    double start;

    model_start(&sim, parameters);
    for (int k = 0; k < 10; k++) model_step(&sim, inputs);
    start = now();
    for (int k = 0; k < REPEATS; k++)
        if (exact) model_linearize(&sim, inputs, NULL, result);
        else differences(&sim, inputs, result);
    return (now() - start) / REPEATS;
}

/* Filters a run, and writes the last parameters and field. Returns the seconds of one step. */
double observe(int steps, model_real *parameters, model_real *field, const model_real *inputs,
               const model_real *readings, const model_real *noise)
{
    model_observer observer;
    model_real unknown[P + 1];
    double start, seconds;

    for (int i = 0; i < P; i++) unknown[i] = INFINITY;
    model_start_from_field(&observer.sim, parameters, field);
    model_observer_start(&observer, 1, unknown);
    start = now();
    for (int k = 0; k < steps; k++)
        if (model_observer_predict(&observer, inputs + k * M, NULL) < 0
            || model_observer_correct(&observer, readings + k * MODEL_N_OUTPUTS, noise) < 0)
            return NAN;
    seconds = (now() - start) / steps;
    memcpy(parameters, observer.sim.parameters, P * sizeof *parameters);
    model_field(&observer.sim, field);
    return seconds;
}
