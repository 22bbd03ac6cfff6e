/* ---- Batches ---- */

/* One run's share of the arguments of model_rollout. */
typedef struct {
    const real *parameters, *initial, *inputs;
    real *states, *outputs;
} run;

static const real *input_row(const run *r, size_t k)
{
    return MODEL_N_INPUTS ? r->inputs + k * MODEL_N_INPUTS : NULL;
}

static int roll_alone(const run *r, size_t steps)
{
    model_sim sim;
    int status = model_start_from(&sim, r->parameters, r->initial);
    size_t k = 0;

    while (status >= 0) {
#if MODEL_FEEDS_THROUGH
        if (k < steps + MODEL_RAMPED) model_feed(&sim, input_row(r, k)); /* The step judges them. */
#endif
        if (r->states) memcpy(r->states + k * MODEL_N_STATE, sim.state, MODEL_N_STATE * sizeof(real));
        if (r->outputs) model_outputs(&sim, r->outputs + k * MODEL_N_OUTPUTS);
        if (k == steps) return status;
        const int verdict = model_step_ramp(&sim, input_row(r, k), input_row(r, k + MODEL_RAMPED));
        status = verdict < 0 ? verdict : status | verdict;
        k++;
    }
    for (size_t i = k * MODEL_N_STATE; r->states && i < (steps + 1) * MODEL_N_STATE; i++)
        r->states[i] = (real)NAN;
    for (size_t i = k * MODEL_N_OUTPUTS; r->outputs && i != (steps + 1) * MODEL_N_OUTPUTS; i++)
        r->outputs[i] = (real)NAN;
    return status;
}

#if LANES > 1 && !defined(PODSTEP_ONE_RUN)
//% filter each_width
#ifndef PODSTEP_ONE_RUN /* in the copies too */
/* Asks early for the memory that lies eight steps after these entries. */
KERNEL void look_ahead(const real *row, size_t count)
{
    FLAT for (size_t at = 0; at < count * sizeof(real); at += 64)
        __builtin_prefetch((const void *)((uintptr_t)row + at + 8 * count * sizeof(real)));
}

/* A quick test. It is 0 only in the lanes that are in range, since clamping moves a NaN too. */
KERNEL mask strays(vec x, vec low, vec high) { return (mask)x ^ (mask)at_least(at_most(x, high), low); }

/* Transposes LANES vecs, by swapping ever smaller blocks. */
KERNEL void transpose(vec *rows)
{
    FLAT for (int size = LANES / 2; size > 0; size /= 2)
        FLAT for (int i = 0; i < LANES; i++) {
            if (i & size) continue;
            const vec a = rows[i], b = rows[i + size];
            const mask from = lane_numbers() + ((mask)((lane_numbers() & size) != 0) & (LANES - size));
#if defined(__clang__) /* Its shuffle takes one source. */
            rows[i] = choose((mask)(from < LANES), a, __builtin_shufflevector(b, from));
            rows[i + size] = choose((mask)(from < LANES), __builtin_shufflevector(a, from + size), b);
#else
            rows[i] = __builtin_shuffle(a, b, from);
            rows[i + size] = __builtin_shuffle(a, b, from + size);
#endif
        }
}

/* These move `count` entries between the lanes and each run's own array, from entry `first` of that
 * on. A last block overlaps the one before it, unless few entries are left. */
#define BLOCKED(count) ((count) < LANES || (count) % LANES <= LANES / 4 ? (count) / LANES * LANES : (count))

KERNEL void copy_in(real *to, const real *const *from, size_t first, int count)
{
    EACH(j, BLOCKED(count)) {
        const int at = j + LANES <= count ? j : count - LANES;
        vec rows[LANES];
        UNROLL for (int i = 0; i < LANES; i++) rows[i] = load(from[i] + first + at);
        transpose(rows);
        UNROLL for (int i = 0; i < LANES; i++) store(to + (at + i) * LANES, rows[i]);
    }
    for (int lane = 0; lane < LANES; lane++)
        UNROLL for (int i = BLOCKED(count); i < count; i++) to[i * LANES + lane] = (from[lane] + first)[i];
}

KERNEL void copy_out(real *const *to, const real *from, size_t first, int count)
{
    EACH(j, BLOCKED(count)) {
        const int at = j + LANES <= count ? j : count - LANES;
        vec rows[LANES];
        UNROLL for (int i = 0; i < LANES; i++) rows[i] = load(from + (at + i) * LANES);
        transpose(rows);
        UNROLL for (int i = 0; i < LANES; i++) store(to[i] + first + at, rows[i]);
    }
    for (int lane = 0; lane < LANES; lane++)
        UNROLL for (int i = BLOCKED(count); i < count; i++) (to[lane] + first)[i] = from[i * LANES + lane];
    UNROLL for (int lane = 0; lane < LANES; lane++) look_ahead(to[lane] + first, (size_t)count);
}

/* Like scale_inputs. It clears `inside` in lanes that are out of range, and spoils `zero` in those
 * that are not finite. */
KERNEL void scale_abreast(real *now, real *then, const real *const *inputs, size_t k, mask *inside, vec *zero)
{
    (void)now, (void)then, (void)inputs, (void)k, (void)inside, (void)zero;
//% if d.inputs
    copy_in(now, inputs, k * MODEL_N_INPUTS, MODEL_N_INPUTS);
    if (MODEL_RAMPED) copy_in(then, inputs, (k + 1) * MODEL_N_INPUTS, MODEL_N_INPUTS);
    UNROLL for (int i = 0; i < MODEL_N_INPUTS; i++) {
        const vec x = load(now + i * LANES), low = splat(input_low[i]), high = splat(input_high[i]);
        const vec scaled = (x - input_centre[i]) * input_gain[i] + input_shift[i];

        *inside &= within(x, low, high);
        *zero += 0 * x;
        store(now + i * LANES, scaled);
//% if ramped
        const vec next = linear[i] ? load(then + i * LANES) : x;
        *inside &= within(next, low, high);
        *zero += 0 * next;
        store(then + i * LANES, scaled + (next - x) * input_gain[i]);
//% endif
    }
//% endif
}

/* Rolls out up to LANES runs, and returns how many. One that fails only gets a negative status.
 * A run in each lane wastes no lane, and no product waits for another. But each lane needs its own
 * hoisted weights, so a model that would crowd the stack or the cache takes none. */
APART int roll_abreast(const run *runs, int count, size_t steps, int *statuses)
{
#if {{ "0 && " if stepper.feeds_through }}{{ sizes.lane }} * LANES <= {{ sizes.most_lanes }}
    enum { N = MODEL_N_STATE, M = MODEL_N_INPUTS };
    real state[N * LANES] ALIGNED = {0}, next[N * LANES] ALIGNED, hoisted[HOISTED * LANES] ALIGNED = {0};
    real now[(M + 1) * LANES] ALIGNED = {0}, then[(M + 1) * LANES] ALIGNED = {0};
    real *states[LANES], *outputs[LANES];
    const real *inputs[LANES];
    const mask every = within(splat(0), splat(0), splat(0));
    mask trusted = every, driven = every;
    vec zero = splat(0); /* until something is not finite */
    model_sim sim;
//% if sizes.watch
    real watch[WATCH * LANES] ALIGNED = {0}, later[WATCH * LANES] ALIGNED, depths[INPUT_GAPS * LANES] ALIGNED;
//% endif

    count = count < LANES ? count : LANES;
    for (int lane = 0; lane < LANES; lane++) { /* Any lanes that are left over repeat the last run. */
        const run *r = runs + (lane < count ? lane : count - 1);
        states[lane] = r->states, outputs[lane] = r->outputs, inputs[lane] = r->inputs;
        if (lane < count) statuses[lane] = model_start_from(&sim, r->parameters, r->initial);
        if (statuses[r - runs] < 0) continue;
        for (int i = 0; i < N; i++) state[i * LANES + lane] = sim.state[i];
        for (int i = 0; i < HOISTED; i++) hoisted[i * LANES + lane] = sim.hoisted[MATRICES && i >= MATRICES ? i + (int)sim.hoisted[0] : i];
    }
    for (size_t k = 0;; k++) {
        mask moved = ~every;

        if (k < steps) scale_abreast(now, then, inputs, k, &driven, &zero);
        if (runs->states) copy_out(states, state, k * N, N);
//% if d.outputs
        if (runs->outputs) {
            real found[MODEL_N_OUTPUTS * LANES] ALIGNED;
            measure_abreast(found, state, hoisted);
            copy_out(outputs, found, k * MODEL_N_OUTPUTS, MODEL_N_OUTPUTS);
        }
//% else
        (void)outputs;
//% endif
        if (k == steps) break;
//% if sizes.watch
        sound_inputs_abreast(depths, state, now, watch, hoisted);
        EACH(j, INPUT_GAPS * LANES) driven &= ~(mask)(load(depths + j) > 0);
        remember_abreast(later, state, now, watch, hoisted);
        memcpy(watch, later, sizeof watch);
//% endif
        advance_abreast(next, state, now, MODEL_RAMPED ? then : now, (int64_t)k, hoisted);
        UNROLL for (int i = 0; i < N; i++) {
            const vec x = load(next + i * LANES);
            store(state + i * LANES, x);
            moved |= strays(x, splat(state_low[i]), splat(state_high[i]));
        }
        if (all((mask)(moved == 0))) continue;
        for (int i = 0; i < N; i++) {
            trusted &= within(load(state + i * LANES), splat(state_low[i]), splat(state_high[i]));
            zero += 0 * load(state + i * LANES);
        }
    }
    for (int lane = 0; lane < count; lane++) {
        statuses[lane] |= (driven[lane] ? 0 : MODEL_OUTSIDE_INPUTS) | (trusted[lane] ? 0 : MODEL_OUTSIDE_STATES);
        statuses[lane] |= zero[lane] == 0 ? lateness((int64_t)steps - 1) : -1;
    }
    return count;
#else
    (void)runs, (void)count, (void)steps, (void)statuses;
    return 0;
#endif
}
//% if "force" in programs

/* Writes what is wanted of one state. The next overwrites what its last vec spills. */
KERNEL void record(const run *r, size_t k, const real *state, const real *hoisted, int spill)
{
    real *const row = r->states ? r->states + k * MODEL_N_STATE : NULL;

    (void)hoisted;
    if (row) {
        look_ahead(row, MODEL_N_STATE);
        UNROLLED(j, MODEL_N_STATE) store_some(row + j, load(state + j), spill ? LANES : MODEL_N_STATE - j);
    }
//% if d.outputs
    if (r->outputs) {
        real found[MODEL_N_OUTPUTS + SPARE] ALIGNED;
        measure(found, state, hoisted);
        memcpy(r->outputs + k * MODEL_N_OUTPUTS, found, MODEL_N_OUTPUTS * sizeof(real));
    }
//% endif
}

/* Rolls out one run by blocks of steps, and returns its status. A failure is just negative. */
APART int roll_in_blocks(const run *r, size_t steps)
{
    enum { N = MODEL_N_STATE, SIGNALS = {{ programs.collect.results.row.width }}, BLOCK = {{ programs.force.ports.signals }} / SIGNALS };
    real now[BLOCK][ROOM(INPUT_ROOM)] ALIGNED = {{ "{{0}}" }}, then[BLOCK][ROOM(INPUT_ROOM)] ALIGNED = {{ "{{0}}" }};
    real signals[BLOCK * SIGNALS + SPARE] ALIGNED = {0}, forced[BLOCK + 1][ROOM({{ programs.advance_forced.ports.forced }})] ALIGNED;
    real state[STATE_ROOM] ALIGNED = {0}, next[STATE_ROOM] ALIGNED;
    vec zero = splat(0); /* until something is not finite */
    model_sim sim;
    int status = model_start_from(&sim, r->parameters, r->initial);

    if (status < 0) return status;
    memcpy(state, sim.state, N * sizeof(real));
    memset(forced[BLOCK], 0, sizeof forced[BLOCK]);
    for (size_t first = 0; first < steps; first += BLOCK) {
        const size_t count = steps - first < BLOCK ? steps - first : BLOCK;

        for (size_t i = 0, k = first; i < count; i++, k++) {
            look_ahead(input_row(r, k), MODEL_N_INPUTS);
            if (!scale_quickly(now[i], input_row(r, k)))
                status |= scale_inputs(now[i], then[i], 1, input_row(r, k), input_row(r, k + MODEL_RAMPED));
            collect(signals + i * SIGNALS, now[i], MODEL_RAMPED ? then[i] : now[i], (int64_t)k, sim.hoisted);
        }
        if (status < 0) return status;
        force((real *)forced, signals, sim.hoisted);
        for (size_t i = 0, k = first; i < count; i++, k++) {
            mask moved = {0};

            record(r, k, state, sim.hoisted, N >= LANES);
//% if sizes.watch
            UNROLLED(j, N) store_some(sim.state + j, load(state + j), {{ sizes.state }} - j);
            status |= in_gap(&sim, now[i]);
            keep_watch(sim.watch, &sim, now[i], status);
//% endif
            advance_forced(next, state, now[i], MODEL_RAMPED ? then[i] : now[i], (int64_t)k, forced[i], sim.hoisted);
            UNROLLED(j, N) {
                store(state + j, choose(first_lanes(N - j), load(next + j), splat(0)));
                moved |= strays(load(state + j), load(state_low + j), load(state_high + j));
            }
            if (all((mask)(moved == 0))) continue;
            UNROLLED(j, N) {
                if (!all(within(load(state + j), load(state_low + j), load(state_high + j)))) status |= MODEL_OUTSIDE_STATES;
                zero += 0 * load(state + j);
            }
        }
    }
    record(r, steps, state, sim.hoisted, 0);
    return all((mask)(zero == 0)) ? status | lateness((int64_t)steps - 1) : -1;
}
//% endif
#endif
//% endfilter

/* Rolls out the first few runs in the quickest way, and returns how many. That may be none. */
static int roll_quickly(const run *runs, int count, size_t steps, int *statuses)
{
    count = WIDEST(roll_abreast)(runs, count, steps, statuses);
//% if "force" in programs
    if (!count) statuses[count++] = WIDEST(roll_in_blocks)(runs, steps);
//% endif
    return count;
}
#endif

int model_rollout(size_t runs, size_t steps, const model_real *parameters,
                  const model_real *initial, const model_real *inputs, size_t input_stride,
                  model_real *states, model_real *outputs, int *statuses)
{
    int overall = 0;

    for (size_t first = 0; first < runs; first += MOST_LANES) {
        const int count = runs - first < MOST_LANES ? (int)(runs - first) : MOST_LANES;
        run group[MOST_LANES];
        int verdicts[MOST_LANES];

        for (int lane = 0; lane < count; lane++) {
            const size_t i = first + (size_t)lane;
            group[lane].parameters = parameters ? parameters + i * MODEL_N_PARAMETERS : NULL;
            group[lane].initial = initial ? initial + i * MODEL_N_COEFFICIENTS : NULL;
            group[lane].inputs = inputs ? inputs + i * input_stride : NULL;
            group[lane].states = states ? states + i * (steps + 1) * MODEL_N_STATE : NULL;
            group[lane].outputs = outputs ? outputs + i * (steps + 1) * MODEL_N_OUTPUTS : NULL;
            verdicts[lane] = -1;
        }
#if LANES > 1 && !defined(PODSTEP_ONE_RUN)
        for (int done = 0, more = runs > 1; more && done < count; done += more)
            more = roll_quickly(group + done, count - done, steps, verdicts + done);
#endif
        for (int lane = 0; lane < count; lane++) {
            /* Not run yet, or failed abreast: alone, it shows why and at which step. */
            const int status = verdicts[lane] < 0 ? roll_alone(group + lane, steps) : verdicts[lane];
            if (statuses) statuses[first + (size_t)lane] = status;
            if (overall >= 0) overall = status < 0 ? status : overall | status;
        }
    }
    return overall;
}
