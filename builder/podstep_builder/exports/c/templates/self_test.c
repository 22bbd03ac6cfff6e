/* ---- Self-test ---- */

#define TEST_TIMES {{ self_test.states | length }}

static int agree(const real *found, const real *expected, int count, real tolerance)
{
    for (int i = 0; i < count; i++)
        if (!(found[i] - expected[i] <= tolerance && expected[i] - found[i] <= tolerance)) return 0;
    return 1;
}

int model_self_test(void)
{
    const real tolerance = {{ checks.state_tolerance }};
    const run test = {{ "{" }}{{ "self_test_p" if d.parameters else "NULL" }}, NULL, {{ "self_test_u" if d.inputs else "NULL" }}, NULL, NULL};
    model_sim sim;
    int passed = model_start(&sim, test.parameters) >= 0;

    for (size_t k = 0; passed && k < TEST_TIMES; k++) {
        if (k > 0) passed = model_step_ramp(&sim, input_row(&test, k - 1), input_row(&test, k)) >= 0;
#if MODEL_FEEDS_THROUGH
        if (k == 0) passed = model_feed(&sim, test.inputs) >= 0;
#endif
        passed = passed && agree(sim.state, self_test_x + k * MODEL_N_STATE, MODEL_N_STATE, tolerance);
    }
//% if d.outputs
    if (passed) {
        real outputs[MODEL_N_OUTPUTS];
        model_outputs(&sim, outputs);
        for (int i = 0; i < MODEL_N_OUTPUTS; i++)
            passed = passed && agree(outputs + i, self_test_y + i, 1, self_test_y[MODEL_N_OUTPUTS + i]);
    }
//% endif
//% if field
    if (passed) {
        const real expected = {{ checks.entry }};
        real entry = 0;
        model_field_part(&sim, {{ checks.index }}, 1, &entry);
        passed = agree(&entry, &expected, 1, {{ checks.entry_tolerance }});
    }
//% endif
#if LANES > 1 && !defined(PODSTEP_ONE_RUN)
    if (passed) { /* A batch has code of its own. */
        real states[TEST_TIMES * MODEL_N_STATE] = {0};
        run batched = test;
        int status = 0;
        batched.states = states;
        if (roll_quickly(&batched, 1, TEST_TIMES - 1, &status))
            passed = status >= 0 && agree(states, self_test_x, TEST_TIMES * MODEL_N_STATE, tolerance);
    }
#endif
    return passed ? 0 : MODEL_BAD_SELF_TEST;
}
