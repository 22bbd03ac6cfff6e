/* Calls every function on arrays of exactly the documented size, for the sanitizers to watch. */
#include "model.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

static model_real *filled(size_t count)
{
    model_real *values = count ? malloc(count * sizeof *values) : NULL;
    for (size_t i = 0; i < count; i++) values[i] = (model_real)(2 + i % 7);
    return values;
}

int main(void)
{
    enum { RUNS = 11, STEPS = 60, ROWS = (STEPS + MODEL_RAMPED) * MODEL_N_INPUTS };
    model_sim *sim = malloc(sizeof *sim);
    model_real *parameters = filled(MODEL_N_PARAMETERS), *inputs = filled(MODEL_N_INPUTS);
    model_real *outputs = filled(MODEL_N_OUTPUTS), *field = filled(MODEL_N_FIELD), *part = filled(9);
    model_real *all[] = {filled(RUNS * MODEL_N_PARAMETERS), filled(RUNS * MODEL_N_COEFFICIENTS),
                         filled(RUNS * ROWS), filled(RUNS * (STEPS + 1) * MODEL_N_STATE),
                         filled(RUNS * (STEPS + 1) * MODEL_N_OUTPUTS)};
    int statuses[RUNS];

    assert(model_self_test() == 0);
    assert(model_start(sim, parameters) == 0);
    for (int k = 0; k < STEPS; k++) assert(model_step(sim, inputs) >= 0);
    model_outputs(sim, outputs);
    model_field(sim, field);
    assert(model_field_part(sim, MODEL_N_FIELD - 9, 9, part) == 0);
    assert(model_start_from_field(sim, parameters, field) == 0);
    assert(model_set_parameters(sim, sim->parameters) == 0);
    assert(model_linearize(sim, inputs, NULL, malloc(sizeof(model_linearization))) >= 0);
#if MODEL_N_OUTPUTS
    {
        model_observer *observer = malloc(sizeof *observer);
        assert(model_start(&observer->sim, parameters) == 0);
        assert(model_observer_start(observer, 1, parameters) == 0);
        observer->input_noise[0] = observer->drift[0] = 1;
        assert(model_observer_predict(observer, inputs, NULL) >= 0);
        assert(model_observer_correct(observer, outputs, filled(MODEL_N_OUTPUTS)) >= 0);
        model_observer_std(observer, outputs, filled(MODEL_N_PARAMETERS));
        assert(model_observer_field_std(observer, MODEL_N_FIELD - 9, 9, part) == 0);
    }
#endif
    assert(model_rollout(RUNS, STEPS, all[0], all[1], all[2], ROWS, all[3], all[4], statuses) >= 0);
    assert(model_rollout(RUNS, STEPS, all[0], NULL, all[2], 0, NULL, NULL, NULL) >= 0);
    assert(model_rollout(2, 0, all[0], NULL, all[2], 0, all[3], NULL, NULL) == 0);
    assert(model_rollout(0, STEPS, NULL, NULL, NULL, 0, NULL, NULL, NULL) == 0);
    all[1][RUNS * MODEL_N_COEFFICIENTS - 1] = NAN;
    assert(model_rollout(RUNS, STEPS, all[0], all[1], all[2], ROWS, all[3], all[4], statuses) < 0);
    return 0;
}
