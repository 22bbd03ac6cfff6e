/* A virtual sensor: from three noisy thermometers, it estimates the plate's mean temperature, its
 * conductivity and its film coefficient. It knows neither them nor the initial state. */
#include "board.h"
#include "plate.h"

#include <math.h>

static plate_observer observer;

static int fail(const char *reason)
{
    board_print(reason);
    return 1;
}

int main(void)
{
    static const plate_real guess[] = {[PLATE_PARAMETER_CONDUCTIVITY] = 39, [PLATE_PARAMETER_FILM] = 14};
    static const plate_real unknown[] = {INFINITY, INFINITY};
    static const plate_real noise[] = {0.2f, 0.2f, 0.2f, 0.2f}; /* K */
    struct {
        plate_real powers[PLATE_N_INPUTS];    /* over the last step */
        plate_real readings[PLATE_N_OUTPUTS]; /* at its end; NaN where there is no thermometer */
    } sample = {{20, 20}, {0}};
    plate_real outputs[PLATE_N_OUTPUTS], deviations[PLATE_N_OUTPUTS];
    uint32_t step, filter = 0;

    if (plate_self_test() != 0) return fail("self-test failed\n");
    board_print("self-test passed\n");

    plate_start(&observer.sim, guess);
    board_instructions();
    for (int k = 0; k < 100; k++) plate_step(&observer.sim, sample.powers);
    step = board_instructions() / 100;

    if (plate_start(&observer.sim, guess) < 0 || plate_observer_start(&observer, 1, unknown) < 0)
        return fail("the start failed\n");
    board_print("step,mean,deviation,conductivity,film\n");
    while (board_sample(&sample, sizeof sample)) {
        board_instructions();
        if (plate_observer_predict(&observer, sample.powers, NULL) < 0 ||
            plate_observer_correct(&observer, sample.readings, noise) < 0)
            return fail("the filter failed\n");
        filter = board_instructions();
        if (observer.sim.steps % 10) continue;
        plate_outputs(&observer.sim, outputs);
        plate_observer_std(&observer, deviations, NULL);
        board_print_number((int32_t)observer.sim.steps, 0, ",");
        board_print_number(outputs[PLATE_OUTPUT_MEAN], 3, ",");
        board_print_number(deviations[PLATE_OUTPUT_MEAN], 3, ",");
        board_print_number(observer.sim.parameters[PLATE_PARAMETER_CONDUCTIVITY], 2, ",");
        board_print_number(observer.sim.parameters[PLATE_PARAMETER_FILM], 2, "\n");
    }
    if (observer.sim.steps == 0) return fail("there are no samples\n");
    board_print("instructions for a step: ");
    board_print_number(step, 0, "\ninstructions for the filter: ");
    board_print_number(filter, 0, "\n");
    return 0;
}
