/* Replays any model: the samples are its parameters, and then its inputs for each step. */
#include "board.h"
#include "model.h"

static model_sim sim;

int main(void)
{
    model_real parameters[MODEL_N_PARAMETERS + 1], inputs[MODEL_N_INPUTS], outputs[MODEL_N_OUTPUTS];
    uint32_t instructions = 0;

    if (model_self_test() != 0) return 1;
    board_sample(parameters, MODEL_N_PARAMETERS * sizeof(model_real));
    if (model_start(&sim, parameters) < 0) return 1;
    while (board_sample(inputs, sizeof inputs)) {
        board_instructions();
        if (model_step(&sim, inputs) < 0) return 1;
        model_outputs(&sim, outputs);
        instructions = board_instructions();
        for (int i = 0; i < MODEL_N_OUTPUTS; i++) board_print_number(outputs[i], 3, ",");
        board_print("\n");
    }
    board_print("instructions for a step and the outputs: ");
    board_print_number(instructions, 0, "\n");
    return 0;
}
