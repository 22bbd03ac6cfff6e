//% include "preamble.c"

//% include "instance.c"

/* ---- FMI 3 ---- */

static void deliver(const Instance *m, int status, const char *text)
{
    m->logger(m->environment, (Status)status, categories[status == FAILED], text);
}

const char *fmi3GetVersion(void) { return "3.0"; }

void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, Flag visible,
                                  Flag logging, Flag events, Flag early, const Reference intermediate[],
                                  size_t count, void *environment, Logger logger,
                                  fmi3IntermediateUpdateCallback update)
{
    return instantiate(name, token, logger, environment, 0,
                       events ? "This FMU has no event mode for co-simulation. Leave eventModeUsed false." : NULL);
}

void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, Flag visible,
                                   Flag logging, void *environment, Logger logger)
{
    return instantiate(name, token, logger, environment, 1, NULL);
}

void *fmi3InstantiateScheduledExecution(fmi3String name, fmi3String token, fmi3String resources, Flag visible,
                                        Flag logging, void *environment, Logger logger,
                                        fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
                                        fmi3UnlockPreemptionCallback unlock)
{
    return instantiate(name, token, logger, environment, 0, "This FMU has no scheduled execution.");
}

void fmi3FreeInstance(void *m) { free(m); }
Status fmi3Reset(void *m) { return (Status)reset(m); }
Status fmi3ExitInitializationMode(void *m) { return (Status)initialize(m, __func__); }
Status fmi3Terminate(void *m) { return (Status)proceed(m, STEPPING, TERMINATED, __func__); }

Status fmi3SetDebugLogging(void *m, Flag on, size_t count, const fmi3String names[])
{
    return (Status)chooseLogging(m, on, count, names);
}

Status fmi3EnterInitializationMode(void *m, Flag tolerates, double tolerance, double start, Flag stops, double stop)
{
    if (experiment(m, start, stops, stop, __func__) == FAILED) return fmi3Error;
    return (Status)proceed(m, INSTANTIATED, INITIALIZING, __func__);
}

Status fmi3DoStep(void *m, double time, double span, Flag final, Flag *event, Flag *terminate, Flag *early,
                  double *reached)
{
    const int status = advance(m, time, span, __func__);

    if (event) *event = fmi3False;
    if (terminate) *terminate = fmi3False;
    if (early) *early = fmi3False;
    if (m && reached) *reached = ((Instance *)m)->now.time;
    return (Status)status;
}

#define VARIABLES void *m, const Reference r[], size_t n
#define ABSENT { return (Status)absent(m, n, __func__); }

//% for type, ours in (("Float64", "REAL"), ("Int32", "INTEGER"), ("Boolean", "BOOLEAN"))
Status fmi3Get{{ type }}(VARIABLES, fmi3{{ type }} x[], size_t length) { return (Status)get(m, {{ ours }}, r, n, x, length); }
Status fmi3Set{{ type }}(VARIABLES, const fmi3{{ type }} x[], size_t length) { return (Status)set(m, {{ ours }}, r, n, x, length); }
//% endfor
//% for type in ("Float32", "Int8", "UInt8", "Int16", "UInt16", "UInt32", "Int64", "UInt64", "String")
Status fmi3Get{{ type }}(VARIABLES, fmi3{{ type }} x[], size_t length) ABSENT
Status fmi3Set{{ type }}(VARIABLES, const fmi3{{ type }} x[], size_t length) ABSENT
//% endfor
Status fmi3GetBinary(VARIABLES, size_t sizes[], fmi3Binary x[], size_t length) ABSENT
Status fmi3SetBinary(VARIABLES, const size_t sizes[], const fmi3Binary x[], size_t length) ABSENT
Status fmi3GetClock(VARIABLES, fmi3Clock x[]) ABSENT
Status fmi3SetClock(VARIABLES, const fmi3Clock x[]) ABSENT

Status fmi3GetFMUState(void *m, void **saved) { return (Status)save(m, saved); }
Status fmi3SetFMUState(void *m, void *saved) { return (Status)restore(m, saved); }
Status fmi3FreeFMUState(void *m, void **saved) { return (Status)discard(saved); }
Status fmi3SerializedFMUStateSize(void *m, void *saved, size_t *size) { return (Status)measure(m, size); }
Status fmi3SerializeFMUState(void *m, void *saved, fmi3Byte b[], size_t n) { return (Status)serialize(m, saved, b, n); }
Status fmi3DeserializeFMUState(void *m, const fmi3Byte b[], size_t n, void **saved) { return (Status)deserialize(m, b, n, saved); }

#define UNSUPPORTED { return (Status)unsupported(m, __func__); }

/* Events, structural parameters and dependencies between entries */
Status fmi3EnterStepMode(void *m) UNSUPPORTED
Status fmi3EvaluateDiscreteStates(void *m) UNSUPPORTED
Status fmi3EnterConfigurationMode(void *m) UNSUPPORTED
Status fmi3ExitConfigurationMode(void *m) UNSUPPORTED
Status fmi3GetNumberOfVariableDependencies(void *m, Reference r, size_t *n) UNSUPPORTED
Status fmi3GetVariableDependencies(void *m, Reference r, size_t entries[], Reference on[], size_t theirs[],
                                   fmi3DependencyKind kinds[], size_t n) UNSUPPORTED

/* Derivatives */
Status fmi3GetOutputDerivatives(VARIABLES, const fmi3Int32 orders[], double x[], size_t length) UNSUPPORTED
Status fmi3GetAdjointDerivative(VARIABLES, const Reference by[], size_t k, const double seed[], size_t seeds,
    double x[], size_t length) UNSUPPORTED

Status fmi3GetDirectionalDerivative(VARIABLES, const Reference by[], size_t k, const double seed[], size_t seeds,
                                    double x[], size_t length)
{
    return (Status)differentiate(m, r, n, by, k, seed, seeds, x, length, __func__);
}

/* Clocks and scheduled execution */
Status fmi3GetIntervalDecimal(VARIABLES, double x[], fmi3IntervalQualifier qualifiers[]) UNSUPPORTED
Status fmi3GetIntervalFraction(VARIABLES, fmi3UInt64 x[], fmi3UInt64 per[], fmi3IntervalQualifier qualifiers[]) UNSUPPORTED
Status fmi3GetShiftDecimal(VARIABLES, double x[]) UNSUPPORTED
Status fmi3GetShiftFraction(VARIABLES, fmi3UInt64 x[], fmi3UInt64 per[]) UNSUPPORTED
Status fmi3SetIntervalDecimal(VARIABLES, const double x[]) UNSUPPORTED
Status fmi3SetIntervalFraction(VARIABLES, const fmi3UInt64 x[], const fmi3UInt64 per[]) UNSUPPORTED
Status fmi3SetShiftDecimal(VARIABLES, const double x[]) UNSUPPORTED
Status fmi3SetShiftFraction(VARIABLES, const fmi3UInt64 x[], const fmi3UInt64 per[]) UNSUPPORTED
Status fmi3ActivateModelPartition(void *m, Reference clock, double time) UNSUPPORTED

/* Model Exchange */
Status fmi3EnterEventMode(void *m) { return exchanging(m, STEPPING, __func__) ? fmi3OK : fmi3Error; }
Status fmi3EnterContinuousTimeMode(void *m) { return exchanging(m, STEPPING, __func__) ? fmi3OK : fmi3Error; }
Status fmi3GetEventIndicators(void *m, double x[], size_t n) ABSENT
Status fmi3SetTime(void *m, double time) { return (Status)setTime(m, time, __func__); }
Status fmi3SetContinuousStates(void *m, const double x[], size_t n) { return (Status)setStates(m, x, n, __func__); }
Status fmi3GetContinuousStates(void *m, double x[], size_t n) { return (Status)getStates(m, STATE, x, n, __func__); }
Status fmi3GetContinuousStateDerivatives(void *m, double x[], size_t n) { return (Status)getStates(m, DERIVATIVE, x, n, __func__); }
Status fmi3GetNominalsOfContinuousStates(void *m, double x[], size_t n) { return (Status)getStates(m, NOMINAL, x, n, __func__); }
Status fmi3GetNumberOfContinuousStates(void *m, size_t *n) { return present(m, 1, n, n) ? *n = {{ "N" if exchange else 0 }}, fmi3OK : fmi3Error; }
Status fmi3GetNumberOfEventIndicators(void *m, size_t *n) { return present(m, 1, n, n) ? *n = 0, fmi3OK : fmi3Error; }

Status fmi3CompletedIntegratorStep(void *m, Flag final, Flag *event, Flag *terminate)
{
    return (Status)completeStep(m, event, terminate, __func__);
}

Status fmi3UpdateDiscreteStates(void *m, Flag *again, Flag *terminate, Flag *scales, Flag *values, Flag *timed,
                                double *time)
{
    Flag *const flags[] = {again, terminate, scales, values, timed};

    for (int i = 0; i < 5; i++)
        if (flags[i]) *flags[i] = fmi3False;
    if (time) *time = 0;
    return (Status)handleEvent(m, __func__);
}
