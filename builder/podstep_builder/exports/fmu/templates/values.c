/* ---- Getting and setting variables ---- */

#define ARRAYS {{ (version == 3) | int }} /* whether an array has one reference, or one for each entry */

/* Returns the port that has this reference and this type, or NULL after logging that none does. */
static const Port *find(Instance *m, unsigned reference, int type)
{
    size_t low = 0, high = sizeof ports / sizeof ports[0];

    while (high - low > 1) {
        const size_t middle = (low + high) / 2;
        if (ports[middle].reference <= reference) low = middle;
        else high = middle;
    }
    if (ports[low].type == type && reference - ports[low].reference < (ARRAYS ? 1 : ports[low].size))
        return ports + low;
    report(m, FAILED, "No variable of this type has the value reference %u.", reference);
    return NULL;
}

static double take(const void *values, int type, size_t k)
{
    if (type == REAL) return ((const double *)values)[k];
    return type == INTEGER ? ((const int32_t *)values)[k] : ((const Flag *)values)[k] != 0;
}

static void put(void *values, int type, size_t k, double x)
{
    if (type == REAL) ((double *)values)[k] = x;
    else if (type == INTEGER) ((int32_t *)values)[k] = (int32_t)x;
    else ((Flag *)values)[k] = x != 0;
}

/* Checks a whole call before any of it is done. `given` is NULL if the call reads. */
static int check(Instance *m, int type, const unsigned references[], size_t count, size_t length,
                 const void *given)
{
    size_t k = 0;

    for (size_t i = 0; i < count; i++) {
        const Port *p = find(m, references[i], type);

        if (!p) return FAILED;
        if (given && !((m->exchange && p->role == STATE ? STEPPING : p->settable) & m->now.mode))
            return report(m, FAILED, "'%s' cannot be set%s.", p->name, p->settable ? " any more" : "");
        if (given && p->role == FIRST && k < length &&
            (take(given, type, k) < p->low || take(given, type, k) > p->high))
            return report(m, FAILED, "'%s' must be from 1 to %.0f.", p->name, p->high);
        if (!given && !p->settable && p->role != TIME) {
            if (m->now.mode == INSTANTIATED)
                return report(m, FAILED, "'%s' has no value before initialization.", p->name);
            if (settle(m) == FAILED) return FAILED;
//% if exchange
            if (p->role == DERIVATIVE) findRates(&m->now);
//% endif
        }
        k += ARRAYS ? p->size : 1;
    }
    if (k == length) return FINE;
    return report(m, FAILED, "These variables have %.0f values, not %.0f.", (double)k, (double)length);
}
//% if fields

/* Writes entries of a field. They are computed only when the host asks, and are NaN past its end. */
static void entries(const State *s, const Port *p, size_t first, size_t count, double *values)
{
    enum { CHUNK = 256 };
    static const size_t bounds[FIELDS][2] = {{ "{" }}{% for f in fields %}{{ "{" }}{{ f.start }}, {{ f.stop }}}{{ ", " if not loop.last }}{% endfor %}};
    model_real part[CHUNK];

    first += bounds[p->index][0] + (size_t)(s->first[p->index] - 1);
    for (size_t done = 0; done < count; done += CHUNK) {
        const size_t length = count - done < CHUNK ? count - done : CHUNK;
        const int inside = first + done < bounds[p->index][1] &&
                           model_field_part(&s->sim, first + done, length, part) == 0;
        for (size_t i = 0; i < length; i++) values[done + i] = inside ? (double)part[i] : (double)NAN;
    }
}
//% endif

static double value(const Instance *m, const Port *p, size_t entry)
{
    const State *s = &m->now;
    model_real outputs[MODEL_N_OUTPUTS + 1] = {0};

    switch (p->role) {
    case TIME: return s->time;
    case PARAMETER: return s->parameters[p->index];
    case INPUT: return s->inputs[p->index];
    case RATE: return s->rates[p->index];
    case INITIAL: return s->initial[entry];
    case GIVEN: return s->given;
    case STEADY: return s->steady;
    case AVERAGE: return s->average;
    case FIRST: return s->first[p->index];
    case TRUST: return s->trust;
    case REACHED: return m->exchange ? s->time : s->start + (double)s->sim.steps * STEP;
    case COEFFICIENT: return (double)s->sim.state[entry];
    case BAND: model_bands(&s->sim, outputs); return (double)outputs[p->index];
//% if exchange
    case STATE: return s->x[entry];
    case DERIVATIVE: return s->dx[entry];
//% endif
    default: model_outputs(&s->sim, outputs); return (double)outputs[p->index];
    }
}

static void assign(State *s, const Port *p, size_t entry, double x)
{
    if (p->role == INPUT || p->role == STATE) s->unsettled = SET;
    switch (p->role) {
//% if exchange
    case STATE: s->x[entry] = x; break;
//% endif
    case PARAMETER: s->stale |= s->parameters[p->index] != x; s->parameters[p->index] = x; break;
    case INITIAL: s->stale = 1; s->initial[entry] = x; break;
    case GIVEN: s->stale = 1; s->given = x != 0; break;
    case STEADY: s->stale = 1; s->steady = x != 0; break;
    case INPUT: s->stale |= s->steady && s->mode != STEPPING; s->inputs[p->index] = x; break;
    case RATE: s->rates[p->index] = x; break;
    case AVERAGE: s->average = x != 0; break;
    default: s->first[p->index] = (int32_t)x;
    }
}

static int present(Instance *m, size_t count, const void *references, const void *values)
{
    if (m && count > 0 && !(references && values)) return !report(m, FAILED, "An argument is NULL.");
    return m != NULL;
}

static int get(Instance *m, int type, const unsigned references[], size_t count, void *values, size_t length)
{
    if (!present(m, count, references, values) || check(m, type, references, count, length, NULL))
        return FAILED;
    for (size_t i = 0, k = 0; i < count; i++) {
        const Port *p = find(m, references[i], type);
        const size_t first = references[i] - p->reference, size = ARRAYS ? p->size : 1;
//% if fields
        if (p->role == ENTRY || p->role == WINDOW) {
            entries(&m->now, p, first, size, (double *)values + k);
            k += size;
            continue;
        }
//% endif
        for (size_t j = 0; j < size; j++) put(values, type, k++, value(m, p, first + j));
    }
    return FINE;
}

static int set(Instance *m, int type, const unsigned references[], size_t count, const void *values, size_t length)
{
    if (!present(m, count, references, values) || check(m, type, references, count, length, values))
        return FAILED;
    for (size_t i = 0, k = 0; i < count; i++) {
        const Port *p = find(m, references[i], type);
        const size_t first = references[i] - p->reference, size = ARRAYS ? p->size : 1;
        for (size_t j = 0; j < size; j++) assign(&m->now, p, first + j, take(values, type, k++));
    }
    return FINE;
}

/* For the types that no variable has. Hosts do ask for none of each. */
static int absent(Instance *m, size_t count, const char *function)
{
    return m && count == 0 ? FINE : report(m, FAILED, "%s: no variable has this type.", function);
}
