/* A thermal governor with no thermometer. It runs the model beside the real board, and halves the
 * processor's power whenever the next step would take the hot spot past its limit. */
#include "board.h"
#include "cooling.h"

#define LIMIT 48.0f /* degrees Celsius */

int main(void)
{
    cooling_sim sim;
    cooling_real power[COOLING_N_INPUTS], outputs[COOLING_N_OUTPUTS];

    if (cooling_self_test() != 0 || cooling_start(&sim, NULL) < 0) return 1;
    power[COOLING_INPUT_MEMORY] = 0.8f;
    power[COOLING_INPUT_REGULATOR] = 0.8f;
    board_print("time,cpu,hot_spot\n");
    while (sim.steps < 100) {
        const cooling_sim before = sim; /* A copy is a saved state. */

        for (power[COOLING_INPUT_CPU] = 3.0f;; power[COOLING_INPUT_CPU] /= 2) {
            sim = before;
            if (cooling_step(&sim, power) < 0) return 1;
            cooling_outputs(&sim, outputs);
            if (outputs[COOLING_OUTPUT_HOT_SPOT] <= LIMIT || power[COOLING_INPUT_CPU] < 0.5f) break;
        }
        board_print_number((float)sim.steps * (float)COOLING_DT, 0, ",");
        board_print_number(power[COOLING_INPUT_CPU], 3, ",");
        board_print_number(outputs[COOLING_OUTPUT_HOT_SPOT], 3, "\n");
    }
    return 0;
}
