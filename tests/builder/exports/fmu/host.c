/* Links two source FMUs by their prefixes, and reads every variable into an array that just fits. */
#include "fmi3FunctionTypes.h"

#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition) if (!(condition)) return printf("line %d failed\n", __LINE__)

#define FUNCTIONS(X, fmu)                                                                        \
    X(fmu, InstantiateCoSimulation) X(fmu, EnterInitializationMode) X(fmu, ExitInitializationMode) \
    X(fmu, DoStep) X(fmu, GetFloat64) X(fmu, GetFMUState) X(fmu, SetFMUState) X(fmu, FreeFMUState) \
    X(fmu, SerializedFMUStateSize) X(fmu, SerializeFMUState) X(fmu, DeserializeFMUState)         \
    X(fmu, FreeInstance)
#define DECLARE(fmu, name) fmi3##name##TYPE fmu##_fmi3##name;
#define MEMBER(fmu, name) fmi3##name##TYPE *name;
#define ADDRESS(fmu, name) fmu##_fmi3##name,

FUNCTIONS(DECLARE, first)
FUNCTIONS(DECLARE, second)
typedef struct { FUNCTIONS(MEMBER, any) } functions;

static int exercise(functions f, const char *name, const char *token)
{
    void *m = f.InstantiateCoSimulation(name, token, NULL, 0, 0, 0, 0, NULL, 0, NULL, NULL, NULL);
    const size_t lengths[] = {1, 5, 300};
    void *saved = NULL, *copy = NULL;
    fmi3Byte *bytes;
    size_t size, read = 0;

    CHECK(m && !f.InstantiateCoSimulation(name, NULL, NULL, 0, 0, 0, 0, NULL, 0, NULL, NULL, NULL));
    CHECK(f.EnterInitializationMode(m, 0, 0, 0, 0, 0) == fmi3OK && f.ExitInitializationMode(m) == fmi3OK);
    CHECK(f.GetFMUState(m, &saved) == fmi3OK);
    CHECK(f.DoStep(m, 0, 1.7, 0, NULL, NULL, NULL, NULL) == fmi3OK);
    CHECK(f.DoStep(NULL, 0, 1.7, 0, NULL, NULL, NULL, NULL) == fmi3Error);
    for (fmi3ValueReference reference = 0; reference < 40; reference++)
        for (int k = 0; k < 3; k++) {
            double *values = malloc(lengths[k] * sizeof *values);
            if (f.GetFloat64(m, &reference, 1, values, lengths[k]) == fmi3OK) read += lengths[k];
            free(values);
        }
    CHECK(read == 9 + 2 * 5 + 300);

    CHECK(f.GetFMUState(m, &saved) == fmi3OK && f.SerializedFMUStateSize(m, saved, &size) == fmi3OK);
    bytes = malloc(size + 1);
    CHECK(f.SerializeFMUState(m, saved, bytes + 2, size - 1) == fmi3Error);
    CHECK(f.SerializeFMUState(m, saved, bytes + 1, size) == fmi3OK);
    CHECK(f.DeserializeFMUState(m, bytes + 1, size, &copy) == fmi3OK && f.SetFMUState(m, copy) == fmi3OK);
    CHECK(f.FreeFMUState(m, &saved) == fmi3OK && f.FreeFMUState(m, &copy) == fmi3OK && !copy);
    free(bytes);
    f.FreeInstance(m);
    return printf("%s passed\n", name);
}

int main(int count, char **tokens)
{
    if (count != 3) return 2;
    exercise((functions){FUNCTIONS(ADDRESS, first)}, "first", tokens[1]);
    exercise((functions){FUNCTIONS(ADDRESS, second)}, "second", tokens[2]);
    return 0;
}
