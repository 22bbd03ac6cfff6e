/* ---- The other operations that this model has ---- */

/* Like x86's instructions, these return x if it is NaN. */
#if VECTOR_BYTES > 16
KERNEL vec at_most(vec limit, vec x) { vec y; __asm__("vmin{{ packed }} {{ '{' }}%2, %1, %0|%0, %1, %2}" : "=v"(y) : "v"(limit), "v"(x)); return y; }
KERNEL vec at_least(vec limit, vec x) { vec y; __asm__("vmax{{ packed }} {{ '{' }}%2, %1, %0|%0, %1, %2}" : "=v"(y) : "v"(limit), "v"(x)); return y; }
#elif LANES > 1 && defined(__SSE2__)
KERNEL vec at_most(vec limit, vec x) { return __builtin_ia32_min{{ packed }}(limit, x); }
KERNEL vec at_least(vec limit, vec x) { return __builtin_ia32_max{{ packed }}(limit, x); }
#else
KERNEL vec at_most(vec limit, vec x) { return choose((mask)(limit < x), limit, x); }
KERNEL vec at_least(vec limit, vec x) { return choose((mask)(limit > x), limit, x); }
#endif

//% if "tanh_of" in calls or "elu_of" in calls
/* The activations are minimax ratios of polynomials, good to a few units in the last place. They
 * need no branch and no table, and their terms are all positive, so nothing cancels. */
#define DEGREES(c) ((int)(sizeof c / sizeof c[0]))

/* c[0] + c[1] x + ... + c[count - 1] x^(count - 1). A long one goes four terms at a time, to
 * shorten the chain. */
KERNEL vec polynomial(vec x, const real *c, int count)
{
    const vec square = x * x;
    vec sum = splat(c[count - 1]);
    if (count <= 5) {
        UNROLL for (int i = count - 2; i >= 0; i--) sum = c[i] + x * sum;
        return sum;
    }
    UNROLL for (int i = (count - 1) / 4 * 4; i >= 0; i -= 4) {
        vec group = i + 1 < count ? c[i] + c[i + 1] * x : splat(c[i]);
        if (i + 2 < count)
            group += square * (i + 3 < count ? c[i + 2] + c[i + 3] * x : splat(c[i + 2]));
        sum = i + 4 < count ? group + square * square * sum : group;
    }
    return sum;
}

//% endif
//% if "tanh_of" in calls
/* tanh(x) = x P(x^2) / Q(x^2), up to where it rounds to 1. */
KERNEL vec tanh_of(vec x)
{
//% if single
    static const real p[] = {1, 0.1338398111f, 3.498996958e-3f, 2.066127153e-5f, 1.341982319e-8f};
    static const real q[] = {1, 0.4671730260f, 2.589021005e-2f, 3.291039583e-4f, 7.804732270e-7f};
    const vec limit = splat(9);
//% else
    static const real p[] = {
        1, 1.51816676152065436e-1, 5.97640494425102886e-3, 9.36666831359778707e-5,
        6.83955327571827953e-7, 2.44611319855825286e-9, 4.18625974046304673e-12,
        3.08061397517229964e-15, 7.47297432633430868e-19, 2.52919568233137912e-23};
    static const real q[] = {
        1, 4.85150009485398239e-1, 3.43597414393851160e-2, 8.28499866463928809e-4,
        8.76210735188064285e-6, 4.47111315872637351e-8, 1.11439672991371125e-10,
        1.27616409343227490e-13, 5.66925450585654306e-17, 6.28216929392744089e-21};
    const vec limit = splat(19);
//% endif
    x = at_least(-limit, at_most(limit, x));
    return x * polynomial(x * x, p, DEGREES(p)) / polynomial(x * x, q, DEGREES(q));
}

//% endif
//% if "elu_of" in calls
/* ELU. Below zero it is exp(x) - 1 = x P(x) / Q(x), down to where that rounds to -1. The signs of
 * the odd coefficients cancel that of x. Above zero, P = Q = 1. */
KERNEL vec elu_of(vec x)
{
//% if single
    static const real p[] = {1, -0.1259273286f, 3.992596490e-2f, -4.135523682e-3f,
                             3.917894232e-4f, -2.564473878e-5f};
    static const real q[] = {1, -0.6259268188f, 0.1862267901f, -3.458298833e-2f,
                             4.408895186e-3f, -3.841647555e-4f, 2.573491060e-5f};
    const vec clipped = at_least(splat(-17), x);
//% else
    static const real p[] = {
        1, -1.21800414500838660e-1, 4.47295810831779930e-2, -4.80357855433768904e-3,
        6.29799120703507876e-4, -5.21010668271260279e-5, 3.95311957109914321e-6,
        -2.36165888994537589e-7, 1.19757185120336369e-8, -4.97038170465446519e-10,
        1.67597792815760213e-11, -4.25950665402718529e-13, 8.14975926152859564e-15};
    static const real q[] = {
        1, -6.21800414500841429e-1, 1.88963121666880126e-1, -3.73184036379808563e-2,
        5.37016459824967376e-3, -5.98131599532426069e-4, 5.34312757066413943e-5,
        -3.91063770032245557e-6, 2.37196431134347743e-7, -1.19569818978940469e-8,
        4.97286090145302001e-10, -1.67575207945519085e-11, 4.25963348223557399e-13,
        -8.14972613696107739e-15};
    const vec clipped = at_least(splat(-37), x);
//% endif
    const vec negative = at_most(splat(0), clipped);
    const vec tail = polynomial(negative, p + 2, DEGREES(p) - 2);
    /* Multiplied out, the numerator is ready as early as the denominator. */
    const vec numerator = (clipped + clipped * negative * p[1]) + clipped * negative * negative * tail;
    return numerator / polynomial(negative, q, DEGREES(q));
}

//% endif
//% if "relu_of" in calls
KERNEL vec relu_of(vec x) { return at_least(splat(0), x); }

//% endif
//% if "clip_of" in calls
KERNEL vec clip_of(vec x) { return at_least(splat(-1), at_most(splat(1), x)); }

//% endif
//% if "heaviside_of" in calls
KERNEL vec heaviside_of(vec x) { return choose((mask)(x >= splat(0)), splat(1), splat(0)); }

//% endif
//% if "GATHER" in calls
/* to[i] = from[indices[i]], for entries of `size` numbers. */
#define GATHER(to, from, indices, count, size) \
    for (size_t i = 0; i < (count); i++) \
        memcpy((to) + i * (size), (from) + (size_t)(indices)[i] * (size), (size) * sizeof(real))

//% endif
//% if "maximum" in calls
/* A NaN is passed on. Several running maxima keep each from waiting for the last. */
KERNEL void maximum(real *to, const real *x, int count)
{
    const vec none = splat(-(real)INFINITY);
    vec top[4] = {none, none, none, none};
    mask numbers = within(none, none, none);

    UNROLLED(j, count) {
        const vec next = choose(first_lanes(count - j), load(x + j), none);
        top[j / LANES % 4] = j < 4 * LANES ? next : at_least(next, top[j / LANES % 4]);
        numbers &= (mask)(next == next);
    }
    top[0] = at_least(at_least(top[0], top[1]), at_least(top[2], top[3]));
#if LANES > 1
    FLAT for (int size = LANES / 2; size > 0; size /= 2) top[0] = at_least(top[0], swapped(top[0], size));
#endif
    store(to, all(numbers) ? top[0] : splat((real)NAN));
}

//% endif
//% if "multiply_matrices" in calls or "multiply_rows" in calls
#if LANES > 1
/* So many vecs of columns of a product, from column j on, by blocks of rows that fill the registers.
 * A row or a vec that would pass the end repeats the last. */
KERNEL void multiply_columns(real *to, const real *a, const real *b, size_t rows, size_t inner, size_t pitch,
                             size_t columns, size_t j, int vecs)
{
    enum { ROWS = VECTOR_BYTES < 64 ? 4 : 8 };
    size_t at[3], row[ROWS];
    vec sum[ROWS][3];

    FLAT for (int v = 0; v < vecs; v++, j += LANES) at[v] = j + LANES < columns ? j : columns - LANES;
    for (size_t i = 0; i < rows; i += ROWS) {
        FLAT for (size_t r = 0; r < ROWS; r++) {
            row[r] = i + r < rows ? i + r : rows - 1;
            FLAT for (int v = 0; v < vecs; v++) sum[r][v] = splat(0);
        }
        ROLLED for (size_t k = 0; k < inner; k++)
            FLAT for (int r = 0; r < ROWS; r++)
                FLAT for (int v = 0; v < vecs; v++) sum[r][v] += a[row[r] * inner + k] * load(b + k * pitch + at[v]);
        FLAT for (int r = 0; r < ROWS; r++)
            FLAT for (int v = 0; v < vecs; v++) store(to + row[r] * columns + at[v], sum[r][v]);
    }
}
#endif

KERNEL void multiply_rows(real *to, const real *a, const real *b, size_t rows, size_t inner, size_t pitch,
                          size_t columns)
{
#if LANES > 1
    if (rows >= 4 && columns >= LANES) {
        size_t j = 0;
        for (; j + 2 * LANES < columns; j += 3 * LANES) multiply_columns(to, a, b, rows, inner, pitch, columns, j, 3);
        if (j < columns) multiply_columns(to, a, b, rows, inner, pitch, columns, j, 2);
        return;
    }
#endif
    memset(to, 0, rows * columns * sizeof(real));
    for (size_t i = 0; i < rows; i++) add_columns(to + i * columns, a + i * inner, b, inner, pitch, columns);
}

APART void multiply_matrices(real *to, const real *a, const real *b, size_t rows, size_t inner, size_t pitch,
                             size_t columns)
{
    multiply_rows(to, a, b, rows, inner, pitch, columns);
}

//% endif
//% if "waves" in calls
/* `turns` has how far each wave turns in a step, and then where each starts. A whole turn is 2^64,
 * so the product wraps round exactly and the phase never drifts. */
KERNEL void waves(real *to, int64_t step, const uint64_t *turns, int count)
{
    for (int i = 0; i < count; i++) {
        const uint64_t phase = (uint64_t)step * turns[i] + turns[count + i];
//% if single
        to[i] = sinf((real)(int32_t)(phase >> 32) * (6.28318531f / 4294967296.0f));
//% else
        to[i] = sin((real)(int64_t)phase * (6.283185307179586 / 18446744073709551616.0));
//% endif
    }
}

//% endif
//% if "look_up" in calls
KERNEL void look_up(real *to, int64_t step, const real *table, int64_t rows, size_t columns)
{
    const int64_t row = step <= 0 ? 0 : step < rows ? step : rows - 1;
    memcpy(to, table + (size_t)row * columns, columns * sizeof(real));
}

//% endif
#if LANES > 1
/* With a run in each lane. */
KERNEL const real *after(const real *x, int own, int entries) { return x + entries * (own ? LANES : 1); }
KERNEL vec entry_of(const real *x, int own, int i) { return own ? load(x + i * LANES) : splat(x[i]); }

/* A product goes by tiles of columns that fit the registers. All are of one size, so the last may
 * overlap the one before it. */
#define MOST_COLUMNS(width) (VECTOR_BYTES < 64 ? 12 : (width) <= 24 ? 24 : 16)
#define TILE(width) (((width) - 1) / (((width) - 1) / MOST_COLUMNS(width) + 1) + 1)
#define TILES(at, width) \
    for (int at = 0, end = 0; end < (width); end += TILE(width), at = end + TILE(width) > (width) ? (width) - TILE(width) : end)
#define ACROSS(j, at, width) FLAT for (int k = TILE(width), j = at * LANES; k > 0; k--, j += LANES)

/* sum += x @ weights, for `count` columns from `at` on. */
KERNEL void add_abreast(real *sum, const real *x, int own_x, const real *weights, int own, int rows, int pitch,
                        int at, int count)
{
    vec part[24] = {{ "{{0}}" }};

    sum += at * LANES, weights = after(weights, own, at);
    FLAT for (int j = 0; j < count; j++) part[j] = load(sum + j * LANES);
    ROLLED for (int i = 0; i < rows; i++)
        FLAT for (int j = 0; j < count; j++) part[j] += entry_of(x, own_x, i) * entry_of(weights, own, i * pitch + j);
    UNROLL for (int j = 0; j < count; j++) store(sum + j * LANES, part[j]);
}
//% if "multiply_matrices_abreast" in calls

KERNEL void multiply_matrices_abreast(real *to, const real *a, int own_a, const real *b, int own_b, int rows,
                                      int inner, int pitch, int columns)
{
    for (int i = 0; i < rows; i++, to += columns * LANES)
        TILES(at, columns) {
            ACROSS(j, at, columns) store(to + j, splat(0));
            add_abreast(to, after(a, own_a, i * inner), own_a, b, own_b, inner, pitch, at, TILE(columns));
        }
}
//% endif
//% if "maximum_abreast" in calls

KERNEL void maximum_abreast(real *to, const real *x, int count)
{
    vec top = load(x);
    EACH(j, count * LANES) top = choose((mask)(top == top), at_least(top, load(x + j)), top);
    store(to, top);
}
//% endif
#endif
