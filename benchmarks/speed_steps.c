/* The timed loops of speed.py. This file, podstep's C and emx-onnx-cgen's C are compiled apart, with
 * the same flags. Each step starts from the state that the last one gave, as in a real run. */
#define _POSIX_C_SOURCE 200809L
#include "model.h"

#include <math.h>
#include <string.h>
#include <time.h>

static double reading(clockid_t clock)
{
    struct timespec t;
    clock_gettime(clock, &t);
    return (double)(t.tv_sec % 100000) + 1e-9 * (double)t.tv_nsec;
}

/* The thread's clock is slow to read, but what takes milliseconds may be interrupted. */
static double now(void) { return reading(CLOCK_MONOTONIC); }
static double used(void) { return reading(CLOCK_THREAD_CPUTIME_ID); }

/* Returns the seconds for each step of a run, and writes its last state. */
double time_podstep(int steps, const model_real *parameters, const model_real *rows, model_real *last)
{
    model_sim sim;
    int status = model_start(&sim, parameters);
    const double begun = now();

    for (int k = 0; k < steps; k++)
        status |= model_step_ramp(&sim, rows + k * MODEL_N_INPUTS, rows + (k + 1) * MODEL_N_INPUTS);
    const double seconds = now() - begun;
    memcpy(last, sim.state, MODEL_N_STATE * sizeof *last);
    return status < 0 ? -1 : seconds / steps;
}

#ifdef EMX_PORTS /* It lists the graph's inputs, and EMX_TYPES has a `const void *` for each. */
void emx(EMX_TYPES, void *next_state);

double time_emx(int steps, const model_real *parameters, const model_real *rows, model_real *last)
{
    model_sim sim;
    model_real states[2][MODEL_N_STATE];

    model_start(&sim, parameters);
    memcpy(states[0], sim.state, sizeof states[0]);
    const double begun = now();
    for (int k = 0; k < steps; k++) {
        const model_real *state = states[k % 2], *inputs = rows + k * MODEL_N_INPUTS;
        const model_real *next_inputs = inputs + MODEL_N_INPUTS;
        const double clock = MODEL_START_TIME + k * MODEL_DT, *time = &clock;
        emx(EMX_PORTS, states[1 - k % 2]);
    }
    const double seconds = now() - begun;
    memcpy(last, states[steps % 2], sizeof states[0]);
    return seconds / steps;
}
#endif

/* Returns the seconds for a step of one run of a batch that records its states, starts included. */
double time_batch(int runs, int steps, const model_real *parameters, const model_real *rows, model_real *states)
{
    const double begun = used();
    const int status = model_rollout(runs, steps, parameters, NULL, rows, (steps + 1) * MODEL_N_INPUTS, states, NULL, NULL);

    return status < 0 ? -1 : (used() - begun) / runs / steps;
}

#if MODEL_N_OUTPUTS
/* Returns the seconds for a step of the observer, which estimates all the parameters. */
double time_observer(int steps, const model_real *parameters, const model_real *inputs, const model_real *readings,
                     const model_real *noise)
{
    static model_observer observer;
    model_real unknown[MODEL_N_PARAMETERS + 1];

    for (int i = 0; i < MODEL_N_PARAMETERS; i++) unknown[i] = INFINITY;
    model_start(&observer.sim, parameters);
    model_observer_start(&observer, 1, unknown);
    const double begun = used();
    for (int k = 0; k < steps; k++)
        if (model_observer_predict(&observer, inputs, NULL) < 0
            || model_observer_correct(&observer, readings + k * MODEL_N_OUTPUTS, noise) < 0)
            return -1;
    return (used() - begun) / steps;
}
#endif

/* Times each step of `runs` runs on its own. Each time includes one reading of the clock. */
void time_each_step(int runs, int steps, const model_real *parameters, const model_real *rows,
                    double *seconds)
{
    model_sim sim;

    for (int run = 0; run < runs; run++) {
        model_start(&sim, parameters);
        for (int k = 0; k < steps; k++) {
            const double begun = now();
            model_step_ramp(&sim, rows + k * MODEL_N_INPUTS, rows + (k + 1) * MODEL_N_INPUTS);
            *seconds++ = now() - begun;
        }
    }
}

/* Returns multiply-adds a second, from twelve independent chains of the widest vectors. */
double peak(void)
{
#if defined(__AVX512F__)
    typedef model_real vec __attribute__((vector_size(64)));
#elif defined(__AVX__)
    typedef model_real vec __attribute__((vector_size(32)));
#else
    typedef model_real vec __attribute__((vector_size(16)));
#endif
    enum { CHAINS = 12, ROUNDS = 200000 };
    static volatile model_real half = 0.5f;
    static volatile vec sink;
    const vec factor = half - (vec){0};
    vec sums[CHAINS];

    for (int j = 0; j < CHAINS; j++) sums[j] = half * j + factor;
    const double begun = now();
    for (int i = 0; i < ROUNDS; i++) {
#pragma GCC unroll 12
        for (int j = 0; j < CHAINS; j++) sums[j] = sums[j] * factor + factor;
    }
    const double seconds = now() - begun;
    for (int j = 0; j < CHAINS; j++) sink = sums[j];
    return (double)CHAINS * ROUNDS * (sizeof(vec) / sizeof(model_real)) / seconds;
}
