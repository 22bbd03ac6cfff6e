/* ---- Model Exchange ----
 *
 * The host owns the time and the state. It has no events to find, but for a change of trust_status,
 * which is discrete. Event mode and continuous-time mode are both STEPPING here.
 */
//% if exchange
enum { NOMINAL = -1 }; /* beside the roles */
static const double nominals[N] = {{ "{" }}{{ nominals | map("double") | join(", ") }}};

static int exchanging(Instance *m, int modes, const char *function)
{
    if (m && !m->exchange) return !report(m, FAILED, "%s is for Model Exchange only.", function);
    return allowed(m, modes, function);
}

/* Starts a call that has a value for each state. */
static int whole(Instance *m, int modes, const double *values, size_t count, const char *function)
{
    if (!exchanging(m, modes, function) || !present(m, 1, values, values)) return 0;
    return count == N || !report(m, FAILED, "There are %d states, not %.0f.", N, (double)count);
}

static int setTime(Instance *m, double time, const char *function)
{
    if (!exchanging(m, ALWAYS, function)) return FAILED;
    if (!isfinite(time)) return report(m, FAILED, "The time is %g. Give a finite one.", time);
    m->now.time = time;
    return FINE;
}

static int setStates(Instance *m, const double *x, size_t count, const char *function)
{
    if (!whole(m, STEPPING, x, count, function)) return FAILED;
    memcpy(m->now.x, x, sizeof m->now.x);
    m->now.unsettled = SET;
    return FINE;
}

/* Writes the states, their rates or their nominal sizes. */
static int getStates(Instance *m, int role, double *values, size_t count, const char *function)
{
    if (!whole(m, role == NOMINAL ? ALWAYS : ALWAYS & ~INSTANTIATED, values, count, function)) return FAILED;
    if (role != NOMINAL && settle(m) == FAILED) return FAILED;
    /* At a state that the solver only tried, it may try again with a shorter step. */
    if (role == DERIVATIVE && !findRates(&m->now)) return DISCARDED;
    memcpy(values, role == NOMINAL ? nominals : role == STATE ? m->now.x : m->now.dx, N * sizeof(double));
    return FINE;
}

/* Finds what has left training, by a step of the model from here that is then taken back. */
static int inspect(Instance *m, int *trust)
{
    State *s = &m->now;
    const double reached = clamp((s->time - s->start) / STEP - 1e-6, 1e15);
    const int64_t before = s->sim.steps, steps = (int64_t)reached;

    if (settle(m) == FAILED) return FAILED;
    m->before = *s;
    s->sim.steps = steps;
    *trust = model_step(&s->sim, s->inputs);
    if (*trust < 0) return *s = m->before, explain(m, *trust);
    if (*trust & MODEL_OUTSIDE_INPUTS) doubtValues(m, P, M, s->inputs);
    doubt(m, *trust);
    /* What the model remembers of its inputs advances once in each of its steps. */
    if (steps < before) *s = m->before;
    s->unsettled = SET;
    return FINE;
}

static int completeStep(Instance *m, Flag *event, Flag *terminate, const char *function)
{
    int trust;

    if (!exchanging(m, STEPPING, function) || !present(m, 1, event, terminate) || inspect(m, &trust)) return FAILED;
    *event = trust != m->now.trust;
    *terminate = 0;
    return FINE;
}

static int handleEvent(Instance *m, const char *function)
{
    int trust;

    if (!exchanging(m, STEPPING, function) || inspect(m, &trust)) return FAILED;
    /* A doubt of the start stands until the first step is done. */
    m->now.trust = m->now.time == m->now.start ? m->now.trust | trust : trust;
    return FINE;
}

/* Adds `values` to the entries of [states, inputs] that the references name, or else reads them
 * from those of [rates, outputs]. */
static int route(Instance *m, const unsigned references[], size_t count, const double *given, double *found,
                 size_t length, double *entries)
{
    size_t k = 0;

    for (size_t i = 0; i < count; i++) {
        const Port *p = find(m, references[i], REAL);
        const int second = given ? INPUT : OUTPUT;

        if (!p) return FAILED;
        if (p->role != second && p->role != (given ? STATE : DERIVATIVE))
            return report(m, FAILED, "There is no derivative %s '%s'. There are those of the states' rates "
                          "and the outputs, by the states and the inputs.", given ? "by" : "of", p->name);
        for (size_t j = 0; j < (ARRAYS ? p->size : 1); j++, k++) {
            double *entry = entries + (p->role == second ? (size_t)(N + p->index) : references[i] - p->reference + j);
            if (k < length && given) *entry += given[k];
            else if (k < length) found[k] = *entry;
        }
    }
    return k == length ? FINE : report(m, FAILED, "These variables have %.0f values, not %.0f.", (double)k, (double)length);
}

static int differentiate(Instance *m, const unsigned of[], size_t count, const unsigned by[], size_t seeded,
                         const double *seed, size_t seeds, double *values, size_t length, const char *function)
{
    double direction[N + M] = {0}, moved[N + MODEL_N_OUTPUTS];

    if (!exchanging(m, ALWAYS & ~INSTANTIATED, function) || !present(m, count, of, values) ||
        !present(m, seeded, by, seed) || settle(m) == FAILED || route(m, by, seeded, seed, NULL, seeds, direction))
        return FAILED;
    if (model_rates_moved(&m->now.sim, m->now.inputs, direction, moved) < 0)
        return report(m, FAILED, "The derivatives are not finite. Keep the state nearer to those of training.");
    for (int i = 0; i < N; i++) moved[i] /= STEP;
    return route(m, of, count, NULL, values, length, moved);
}
//% else
#define exchanging(m, modes, function) !unsupported(m, function)
#define setTime(m, time, function) unsupported(m, function)
#define setStates(m, x, count, function) unsupported(m, function)
#define getStates(m, role, values, count, function) unsupported(m, function)
#define completeStep(m, event, terminate, function) unsupported(m, function)
#define handleEvent(m, function) unsupported(m, function)
#define differentiate(m, of, count, by, seeded, seed, seeds, values, length, function) unsupported(m, function)
//% endif
