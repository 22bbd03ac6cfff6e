/* ---- Saved states ----
 *
 * Serialized, a state is its bytes and then a checksum that starts from this FMU's token.
 */
#define SERIALIZED (sizeof(State) + sizeof(uint64_t))

/* FNV-1a */
static uint64_t checksum(const void *state)
{
    uint64_t hash = UINT64_C(0xcbf29ce484222325);

    for (size_t i = 0; i < sizeof TOKEN + sizeof(State); i++) {
        const char byte = i < sizeof TOKEN ? TOKEN[i] : ((const char *)state)[i - sizeof TOKEN];
        hash = (hash ^ (unsigned char)byte) * UINT64_C(0x100000001b3);
    }
    return hash;
}

/* Copies a state into `*saved`, which is allocated if it is NULL. */
static int keep(Instance *m, const void *state, void **saved)
{
    if (!*saved) *saved = calloc(1, sizeof(State));
    if (!*saved) return report(m, FAILED, "There is no memory for a saved state.");
    memcpy(*saved, state, sizeof(State));
    return FINE;
}

static int save(Instance *m, void **saved)
{
    return present(m, 1, saved, saved) ? keep(m, &m->now, saved) : FAILED;
}

static int restore(Instance *m, const void *saved)
{
    if (!present(m, 1, saved, saved)) return FAILED;
    memcpy(&m->now, saved, sizeof(State));
    return FINE;
}

static int discard(void **saved)
{
    if (saved) free(*saved), *saved = NULL;
    return FINE;
}

static int measure(Instance *m, size_t *size)
{
    if (!present(m, 1, size, size)) return FAILED;
    *size = SERIALIZED;
    return FINE;
}

static int serialize(Instance *m, const void *saved, void *bytes, size_t size)
{
    uint64_t sum;

    if (!present(m, 1, saved, bytes)) return FAILED;
    if (size < SERIALIZED)
        return report(m, FAILED, "A state takes %.0f bytes, not %.0f.", (double)SERIALIZED, (double)size);
    sum = checksum(saved);
    memcpy(bytes, saved, sizeof(State));
    memcpy((char *)bytes + sizeof(State), &sum, sizeof sum);
    return FINE;
}

static int deserialize(Instance *m, const void *bytes, size_t size, void **saved)
{
    uint64_t sum = 0;

    if (!present(m, 1, bytes, saved)) return FAILED;
    if (size >= SERIALIZED) memcpy(&sum, (const char *)bytes + sizeof(State), sizeof sum);
    if (size < SERIALIZED || sum != checksum(bytes))
        return report(m, FAILED, "These bytes are damaged, or are the state of another FMU.");
    /* The standard does not say that a host sets `*saved` before this call. */
    *saved = NULL;
    return keep(m, bytes, saved);
}
