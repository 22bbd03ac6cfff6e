//% include "preamble.c"

//% include "instance.c"

/* ---- FMI 2 ---- */

/* The host reads the message as a format for printf, in which # also starts a value reference. */
static void deliver(const Instance *m, int status, const char *text)
{
    char message[2048] = "", *end = message;

    for (; *text; *end++ = *text++)
        if (*text == '%' || *text == '#') *end++ = *text;
    m->logger(m->environment, m->name, (Status)status, categories[status == FAILED], message);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return "2.0"; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, Flag visible, Flag logging)
{
    return instantiate(name, guid, host ? host->logger : NULL, host ? host->componentEnvironment : NULL,
                       type != fmi2CoSimulation, NULL);
}

void fmi2FreeInstance(void *m) { free(m); }
Status fmi2Reset(void *m) { return (Status)reset(m); }
Status fmi2EnterInitializationMode(void *m) { return (Status)proceed(m, INSTANTIATED, INITIALIZING, __func__); }
Status fmi2ExitInitializationMode(void *m) { return (Status)initialize(m, __func__); }
Status fmi2Terminate(void *m) { return (Status)proceed(m, STEPPING, TERMINATED, __func__); }

Status fmi2SetDebugLogging(void *m, Flag on, size_t count, const fmi2String names[])
{
    return (Status)chooseLogging(m, on, count, names);
}

Status fmi2SetupExperiment(void *m, Flag tolerates, double tolerance, double start, Flag stops, double stop)
{
    return (Status)experiment(m, start, stops, stop, __func__);
}

Status fmi2DoStep(void *m, double time, double span, Flag final) { return (Status)advance(m, time, span, __func__); }

//% for type in ("Real", "Integer", "Boolean")
Status fmi2Get{{ type }}(void *m, const Reference r[], size_t n, fmi2{{ type }} x[]) { return (Status)get(m, {{ type | upper }}, r, n, x, n); }
Status fmi2Set{{ type }}(void *m, const Reference r[], size_t n, const fmi2{{ type }} x[]) { return (Status)set(m, {{ type | upper }}, r, n, x, n); }
//% endfor
Status fmi2GetString(void *m, const Reference r[], size_t n, fmi2String x[]) { return (Status)absent(m, n, __func__); }
Status fmi2SetString(void *m, const Reference r[], size_t n, const fmi2String x[]) { return (Status)absent(m, n, __func__); }

/* The model's inputs are at most linear over a step, so higher derivatives are left out. */
Status fmi2SetRealInputDerivatives(void *instance, const Reference r[], size_t n, const int orders[], const double x[])
{
    Instance *m = instance;

    if (!allowed(m, ALWAYS & ~TERMINATED, __func__) || !present(m, n, r, x) || !present(m, n, r, orders))
        return fmi2Error;
    for (size_t i = 0; i < n; i++) {
        const Port *p = find(m, r[i], REAL);
        if (!p) return fmi2Error;
        if (p->role != INPUT || orders[i] < 1)
            return (Status)report(m, FAILED, "'%s' takes no derivative of order %d.", p->name, orders[i]);
    }
    for (size_t i = 0; i < n; i++)
        if (orders[i] == 1) m->now.rates[find(m, r[i], REAL)->index] = x[i];
    return fmi2OK;
}

Status fmi2GetFMUstate(void *m, void **saved) { return (Status)save(m, saved); }
Status fmi2SetFMUstate(void *m, void *saved) { return (Status)restore(m, saved); }
Status fmi2FreeFMUstate(void *m, void **saved) { return (Status)discard(saved); }
Status fmi2SerializedFMUstateSize(void *m, void *saved, size_t *size) { return (Status)measure(m, size); }
Status fmi2SerializeFMUstate(void *m, void *saved, fmi2Byte b[], size_t n) { return (Status)serialize(m, saved, b, n); }
Status fmi2DeSerializeFMUstate(void *m, const fmi2Byte b[], size_t n, void **saved) { return (Status)deserialize(m, b, n, saved); }

/* No step is ever pending. fmi2Discard is the answer for a status that does not apply. */
Status fmi2GetStatus(void *m, const fmi2StatusKind asked, Status *x) { return fmi2Discard; }
Status fmi2GetIntegerStatus(void *m, const fmi2StatusKind asked, int *x) { return fmi2Discard; }
Status fmi2GetStringStatus(void *m, const fmi2StatusKind asked, fmi2String *x) { return fmi2Discard; }

Status fmi2GetRealStatus(void *m, const fmi2StatusKind asked, double *x)
{
    if (!present(m, 1, x, x)) return fmi2Error;
    if (asked != fmi2LastSuccessfulTime) return fmi2Discard;
    *x = ((Instance *)m)->now.time;
    return fmi2OK;
}

Status fmi2GetBooleanStatus(void *m, const fmi2StatusKind asked, Flag *x)
{
    if (!present(m, 1, x, x)) return fmi2Error;
    if (asked != fmi2Terminated) return fmi2Discard;
    *x = fmi2False;
    return fmi2OK;
}

#define UNSUPPORTED { return (Status)unsupported(m, __func__); }

Status fmi2CancelStep(void *m) UNSUPPORTED
Status fmi2GetRealOutputDerivatives(void *m, const Reference r[], size_t n, const int orders[], double x[]) UNSUPPORTED

Status fmi2GetDirectionalDerivative(void *m, const Reference of[], size_t n, const Reference by[], size_t k,
                                    const double seed[], double x[])
{
    return (Status)differentiate(m, of, n, by, k, seed, k, x, n, __func__);
}

Status fmi2EnterEventMode(void *m) { return exchanging(m, STEPPING, __func__) ? fmi2OK : fmi2Error; }
Status fmi2EnterContinuousTimeMode(void *m) { return exchanging(m, STEPPING, __func__) ? fmi2OK : fmi2Error; }
Status fmi2GetEventIndicators(void *m, double x[], size_t n) { return (Status)absent(m, n, __func__); }
Status fmi2SetTime(void *m, double time) { return (Status)setTime(m, time, __func__); }
Status fmi2SetContinuousStates(void *m, const double x[], size_t n) { return (Status)setStates(m, x, n, __func__); }
Status fmi2GetContinuousStates(void *m, double x[], size_t n) { return (Status)getStates(m, STATE, x, n, __func__); }
Status fmi2GetDerivatives(void *m, double x[], size_t n) { return (Status)getStates(m, DERIVATIVE, x, n, __func__); }
Status fmi2GetNominalsOfContinuousStates(void *m, double x[], size_t n) { return (Status)getStates(m, NOMINAL, x, n, __func__); }

Status fmi2CompletedIntegratorStep(void *m, Flag final, Flag *event, Flag *terminate)
{
    return (Status)completeStep(m, event, terminate, __func__);
}

Status fmi2NewDiscreteStates(void *m, fmi2EventInfo *found)
{
    if (found) memset(found, 0, sizeof *found);
    return (Status)handleEvent(m, __func__);
}
