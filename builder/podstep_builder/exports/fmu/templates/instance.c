#include "model.h"

#include <float.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* ---- An instance ----
 *
 * A call that fails logs why, and leaves the instance as it was. No name here has an underscore,
 * so none can be one of the model's.
 */
#define TOKEN "{{ token }}"
#define STEP {{ (d.dt * scale) | double }}
#define ORIGIN {{ (d.start_time * scale) | double }}

enum { P = MODEL_N_PARAMETERS, M = MODEL_N_INPUTS, N = MODEL_N_STATE, RANK = MODEL_N_COEFFICIENTS, FIELDS = {{ fields | length }} };
enum { FINE, WARNED, DISCARDED, FAILED }; /* as in both versions of FMI */
enum { INSTANTIATED = 1, INITIALIZING = 2, STEPPING = 4, TERMINATED = 8, ALWAYS = 15 };
enum { SETTLED, STEPPED, SET }; /* A step, unlike a setting, ends with its inputs applied. */
enum { REAL, INTEGER, BOOLEAN };
enum { {{ roles | join(", ") }} };

/* A variable, or in FMI 2 the consecutive variables of an array. */
typedef struct {
    unsigned reference, size;
    int role, type, index;
    int settable; /* in these modes */
    const char *name, *unit;
    double start, low, high;
} Port;

static const Port ports[] = {
//% for p in ports
//% set type, causality, variability = roles[p.role]
//% set modes = "0" if p.start is none else "INSTANTIATED | INITIALIZING" ~ (" | STEPPING" if variability != "fixed" else "")
    {{ "{" }}{{ p.reference }}, {{ p.size }}, {{ p.role }}, {{ type | upper }}, {{ p.index }}, {{ modes }},
     {{ p.name | string_literal }}, {{ (" " ~ p.unit).rstrip() | string_literal }}, {{ (p.start or 0) | double }}, {{ (p.limits or (0, 0)) | map("double") | join(", ") }}},
//% endfor
};
static const Port *const ranged = ports + 1; /* the parameters, then the inputs */

/* All that a saved state holds: no pointers, and the same layout on every 64-bit platform.
 * Arrays have a spare entry, because C has no empty ones. */
typedef struct {
    model_sim sim;
    double parameters[P + 1], inputs[M + 1], rates[M + 1], initial[RANK];
    double start, time; /* the host's */
    double remainder;   /* of the host's time, which has not yet made a whole step */
    double opening[M + 1], area[M + 1], covered; /* the inputs over that remainder */
    int32_t first[FIELDS + 1];                   /* where each window starts, from 1 */
    int32_t mode, trust, given, average, steady;
    int32_t stale; /* whether the host has set something that `sim` does not yet know */
    int32_t unsettled; /* what has happened that the results do not yet follow */
//% if exchange
    int32_t rated; /* whether `dx` is up to date */
    double x[N], dx[N]; /* the state, and its derivative by the time */
//% endif
} State;

enum { LATE = P + M, GAP, ADRIFT = GAP + 2, UNGIVEN, SHIFTED, SUBJECTS }; /* of warnings, after those of `ranged` */

typedef struct {
    State now, before;
    double stop;
    char voiced[SUBJECTS]; /* Outside the state, so that going back repeats no warning. */
    char muted[2];
    int exchange; /* whether the host integrates */
    Logger logger;
    void *environment;
    char name[];
} Instance;

static const char *const categories[2] = {"logStatusWarning", "logStatusError"};

static void deliver(const Instance *m, int status, const char *text);

static int report(Instance *m, int status, const char *format, ...)
{
    char text[1024] = "";
    size_t end = sizeof text - 4;
    va_list arguments;

    if (!m) return FAILED;
    va_start(arguments, format);
    vsnprintf(text, sizeof text - 1, format, arguments);
    va_end(arguments);
    /* A text that is too long is cut between characters, so that it is still UTF-8. */
    while (end > 0 && (text[end] & 0xC0) == 0x80) end--;
    text[end] = 0;
    if (m->logger && !m->muted[status == FAILED]) deliver(m, status, text);
    /* A warning is logged but not returned, since many hosts end the run at one. */
    return status == FAILED ? FAILED : FINE;
}

/* Starts a call, and returns whether the standard allows it now. */
static int allowed(Instance *m, int modes, const char *function)
{
    if (!m) return 0;
    if (m->now.mode & modes) return 1;
    report(m, FAILED, "%s is not allowed %s.", function,
           m->now.mode == INSTANTIATED   ? "before initialization"
           : m->now.mode == INITIALIZING ? "during initialization"
           : m->now.mode == STEPPING     ? "after initialization"
                                         : "after termination");
    return 0;
}

static int unsupported(Instance *m, const char *function)
{
    return report(m, FAILED, "%s is not supported: see this FMU's capabilities.", function);
}

static int reset(Instance *m)
{
    if (!m) return FAILED;
    memset(&m->now, 0, sizeof m->now);
    memset(m->voiced, 0, sizeof m->voiced);
    for (int i = 0; i < P; i++) m->now.parameters[i] = ranged[i].start;
    for (int i = 0; i < M; i++) m->now.inputs[i] = ranged[P + i].start;
    for (int i = 0; i < FIELDS; i++) m->now.first[i] = 1;
    m->now.start = m->now.time = ORIGIN;
    m->now.mode = INSTANTIATED;
    m->now.stale = 1;
    m->stop = DBL_MAX;
    return FINE;
}

/* Returns NULL, after logging `refusal` if there is one, or whatever else stands in the way. */
static Instance *instantiate(const char *name, const char *token, Logger logger, void *environment,
                             int exchange, const char *refusal)
{
    const size_t length = name ? strlen(name) : 0;
    Instance *m = calloc(1, sizeof *m + length + 1);

    if (!m) return NULL;
    if (name) memcpy(m->name, name, length);
    m->logger = logger;
    m->environment = environment;
    m->exchange = exchange;
    reset(m);
//% if not exchange
    if (exchange) refusal = "This FMU is for co-simulation only. Model Exchange needs a continuous model, in float64.";
//% endif
    if (!refusal && !(token && strcmp(token, TOKEN) == 0))
        refusal = "The modelDescription.xml is not this binary's. Import the FMU again.";
    if (!refusal && model_self_test() != 0)
        refusal = "This binary fails the model's self-test. Compile the FMU's sources again.";
    if (!refusal) return m;
    report(m, FAILED, "%s", refusal);
    free(m);
    return NULL;
}

static int chooseLogging(Instance *m, int on, size_t count, const char *const names[])
{
    char chosen[2] = {count == 0, count == 0};

    if (!m) return FAILED;
    for (size_t i = 0; i < count; i++) {
        const char *name = names && names[i] ? names[i] : "";
        const int k = strcmp(name, categories[1]) == 0;
        if (strcmp(name, categories[k]) != 0)
            return report(m, FAILED, "There is no log category '%s'. Choose %s or %s.", name,
                          categories[0], categories[1]);
        chosen[k] = 1;
    }
    for (int k = 0; k < 2; k++)
        if (chosen[k]) m->muted[k] = !on;
    return FINE;
}

static int proceed(Instance *m, int from, int to, const char *function)
{
    if (!allowed(m, from, function)) return FAILED;
    m->now.mode = to;
    return FINE;
}

//% include "trust.c"

//% include "stepping.c"

//% include "values.c"

//% include "states.c"

//% include "exchange.c"
