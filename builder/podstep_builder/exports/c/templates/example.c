/* Runs {{ name }} at the middle of its trained ranges, and prints the outputs as CSV. */
#include "model.h"

#include <stdio.h>

int main(void)
{
    static model_sim sim;
    model_real parameters[MODEL_N_PARAMETERS + 1] = {0};
    model_real inputs[MODEL_N_INPUTS + 1] = {0};
    model_real outputs[MODEL_N_OUTPUTS + 1]; /* + 1, because C has no empty arrays */
    int status;

    if (model_self_test() != 0) {
        fputs("The self-test failed.\n", stderr);
        return 1;
    }
//% for group in groups[:2]
//% for v in group.variables
    {{ group.title }}[{{ v.symbol }}] = {{ v.middle }};
//% endfor
//% endfor

    fputs("time", stdout);
//% for heading in headings
    fputs({{ ("," + heading) | string_literal }}, stdout);
//% endfor
    fputs("\n", stdout);

    for (status = model_start(&sim, parameters); status >= 0; status = model_step(&sim, inputs)) {
        if (status > 0) fprintf(stderr, "Step %ld is outside what training covered.\n", (long)sim.steps);
        model_outputs(&sim, outputs);
        printf("%.9g", model_time(&sim));
        for (int i = 0; i < MODEL_N_OUTPUTS; i++) printf(",%.9g", (double)outputs[i]);
        printf("\n");
        if (sim.steps == MODEL_HORIZON) return 0;
    }
    fprintf(stderr, "The model failed with status %d.\n", status);
    return 1;
}
