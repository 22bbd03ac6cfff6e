/* A thermal governor with no thermometer. It runs the model beside the real board, and halves the
 * processor's power whenever the next step would take the hot spot past its limit. */
#include "cooling.h"

#include <stdio.h>

#define LIMIT 48.0f /* degrees Celsius */

int main(void)
{
    cooling_sim sim;
    cooling_real power[COOLING_N_INPUTS], outputs[COOLING_N_OUTPUTS];

    if (cooling_self_test() != 0 || cooling_start(&sim, NULL) < 0) return 1;
    power[COOLING_INPUT_MEMORY] = 0.8f;
    power[COOLING_INPUT_REGULATOR] = 0.8f;
    puts("time,cpu,hot_spot");
    while (sim.steps < 100) {
        const cooling_sim before = sim; /* A copy is a saved state. */

        for (power[COOLING_INPUT_CPU] = 3.0f;; power[COOLING_INPUT_CPU] /= 2) {
            sim = before;
            if (cooling_step(&sim, power) < 0) return 1;
            cooling_outputs(&sim, outputs);
            if (outputs[COOLING_OUTPUT_HOT_SPOT] <= LIMIT || power[COOLING_INPUT_CPU] < 0.5f) break;
        }
        printf("%g,%g,%.3f\n", cooling_time(&sim), power[COOLING_INPUT_CPU],
               outputs[COOLING_OUTPUT_HOT_SPOT]);
    }
    return 0;
}

/* Start-up for qemu's board, on which newlib prints to the host. Your own board has its own. */
void _start(void);

static void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20; /* The floating-point unit is off at reset. */
    __asm__ volatile("dsb\n isb");
    _start();
}

__attribute__((section(".vectors"))) const struct {
    unsigned stack_top;
    void (*reset)(void);
} vectors = {0x20010000, reset};
