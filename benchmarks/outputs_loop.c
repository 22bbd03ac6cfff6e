/* Returns the seconds for each step of a run, with or without reading the outputs after it. */
#include "model.h"

#include <time.h>

double loop(int steps, const model_real *inputs, int read)
{
    static const model_real film = 20;
    static model_sim sim;
    model_real outputs[MODEL_N_OUTPUTS];
    struct timespec from, to;

    model_start(&sim, &film);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &from);
    for (int k = 0; k < steps; k++) {
        model_step(&sim, inputs + k * MODEL_N_INPUTS);
        if (read) model_outputs(&sim, outputs);
    }
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &to);
    return ((double)(to.tv_sec - from.tv_sec) + 1e-9 * (double)(to.tv_nsec - from.tv_nsec)) / steps;
}
