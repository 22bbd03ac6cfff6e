/* A capacitor bank discharges through the plate's two heaters.
 *
 * The circuit gives the plate its power. The plate gives the circuit its temperatures, which raise
 * the heaters' resistances. The circuit takes twenty steps of its own for each of the plate's.
 */
#include "plate.h"

#include <stdio.h>

enum { HEATERS = 2, SUBSTEPS = 20 };

static const double capacitance = 60, internal = 0.5; /* F, ohm */
static const double cold[HEATERS] = {14, 18};         /* ohm at 293.15 K */
static const double alpha = 0.0039;                   /* 1/K */
static const int input[HEATERS] = {PLATE_INPUT_HEATER1, PLATE_INPUT_HEATER2};
static const int probe[HEATERS] = {PLATE_OUTPUT_UNDER_HEATER1, PLATE_OUTPUT_UNDER_HEATER2};

/* Advances the bank's voltage by the implicit midpoint rule, and gives each heater's mean power. */
static double discharge(double voltage, const plate_real *temperatures, plate_real *powers)
{
    const double h = PLATE_DT / SUBSTEPS;
    double conductance[HEATERS], total = 0, mean_square = 0;

    for (int i = 0; i < HEATERS; i++) {
        conductance[i] = 1 / (cold[i] * (1 + alpha * ((double)temperatures[probe[i]] - 293.15)));
        total += conductance[i];
    }
    for (int k = 0; k < SUBSTEPS; k++) {
        const double terminal = voltage / (1 + total * (internal + h / 2 / capacitance));
        voltage -= h * total * terminal / capacitance;
        mean_square += terminal * terminal / SUBSTEPS;
    }
    for (int i = 0; i < HEATERS; i++) powers[input[i]] = (plate_real)(conductance[i] * mean_square);
    return voltage;
}

int main(void)
{
    plate_sim plate;
    plate_real parameters[PLATE_N_PARAMETERS], powers[PLATE_N_INPUTS], temperatures[PLATE_N_OUTPUTS];
    double voltage = 24;

    parameters[PLATE_PARAMETER_CONDUCTIVITY] = 30;
    parameters[PLATE_PARAMETER_FILM] = 20;
    if (plate_self_test() != 0 || plate_start(&plate, parameters) != 0) return 1;
    plate_outputs(&plate, temperatures);

    puts("time,voltage,power1,power2,under_heater1,under_heater2");
    while (plate_time(&plate) < 400) {
        int status;

        voltage = discharge(voltage, temperatures, powers);
        status = plate_step(&plate, powers);
        if (status != 0) fprintf(stderr, "Status %d at %g s.\n", status, plate_time(&plate));
        if (status < 0) return 1;
        plate_outputs(&plate, temperatures);
        printf("%g,%.4f,%.4f,%.4f,%.3f,%.3f\n", plate_time(&plate), voltage, (double)powers[input[0]],
               (double)powers[input[1]], (double)temperatures[probe[0]], (double)temperatures[probe[1]]);
    }
    return 0;
}
