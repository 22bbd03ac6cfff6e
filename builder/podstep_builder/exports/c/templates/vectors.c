/* ---- Vector arithmetic ----
 *
 * A vec holds LANES numbers, or in plain C one. The lanes past the end of a row are ignored.
 */
#define LANES (VECTOR_BYTES / {{ real_size }})
#define VECS(count) (((count) + LANES - 1) / LANES)
#define EACH(j, count) for (int j = 0; j < (count); j += LANES)
#define UNROLLED(j, count) UNROLL EACH(j, count)
#define KERNEL INLINED TARGET
#define APART OUTLINED TARGET

#if LANES > 1

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));
typedef vec unaligned __attribute__((aligned(sizeof(real)), may_alias));
typedef int{{ 8 * real_size }}_t mask __attribute__((vector_size(sizeof(vec))));

KERNEL vec load(const real *from) { return *(const unaligned *)from; }
KERNEL void store(real *to, vec x) { *(unaligned *)to = x; }
KERNEL vec splat(real x) { return x - (vec){0}; }
KERNEL vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
KERNEL mask within(vec x, vec low, vec high) { return (mask)(x >= low) & (mask)(x <= high); }

KERNEL int all(mask m)
{
#if VECTOR_BYTES == 64
    typedef {{ "int" if single else "long long" }} words __attribute__((vector_size(64)));
    return __builtin_ia32_cvt{{ "d" if single else "q" }}2mask512((words)m) == (1 << LANES) - 1;
#elif VECTOR_BYTES == 32
    return __builtin_ia32_movmsk{{ packed }}256((vec)m) == (1 << LANES) - 1;
#elif defined(__SSE2__)
    return __builtin_ia32_movmsk{{ packed }}((vec)m) == (1 << LANES) - 1;
#else
    uint64_t words[2];
    memcpy(words, &m, sizeof m);
    return (words[0] & words[1]) == UINT64_MAX;
#endif
}

KERNEL mask first_lanes(int count)
{
    mask lanes = {0};
    UNROLL for (int i = 0; i < LANES; i++) lanes[i] = i;
    return (mask)(lanes < count);
}

/* x[i] in every lane. SSE has no instruction to load it so, but has one to shuffle a vec. */
KERNEL vec spread(const real *x, int i)
{
#if VECTOR_BYTES == 16 && defined(__SSE2__) && !defined(__clang__)
    if (__builtin_constant_p(i))
        return (vec)__builtin_shuffle((mask)load(x + i / LANES * LANES), (mask){0} + i % LANES);
#endif
    return splat(x[i]);
}

/* sum += x @ weights, for `count` vecs of columns. Where they are few, the rows are dealt to
 * several partial sums, so that no multiply-add waits for the one before it. */
KERNEL void add_tile(real *sum, const real *x, const real *weights, int rows, int pitch, int count)
{
    const int wanted = count > 5 ? 1 : count > 2 ? 2 : 4;
    const int parts = rows < wanted ? 1 : wanted, dealt = rows - rows % parts;
    vec part[4][8] = {{ "{{{0}}}" }};

    UNROLL for (int p = 0; p < parts; p++)
        UNROLL for (int j = 0; j < count; j++) {
            const vec product = spread(x, p) * load(weights + p * pitch + j * LANES);
            part[p][j] = p == parts - 1 ? load(sum + j * LANES) + product : product;
        }
    UNROLL for (int i = parts; i < dealt; i += parts)
        UNROLL for (int p = 0; p < parts; p++)
            UNROLL for (int j = 0; j < count; j++)
                part[p][j] += spread(x, i + p) * load(weights + (i + p) * pitch + j * LANES);
    UNROLL for (int i = dealt; i < rows; i++)
        UNROLL for (int j = 0; j < count; j++)
            part[i - dealt][j] += spread(x, i) * load(weights + i * pitch + j * LANES);
    UNROLL for (int j = 0; j < count; j++) {
        if (parts == 4) part[0][j] = (part[0][j] + part[1][j]) + (part[2][j] + part[3][j]);
        if (parts == 2) part[0][j] += part[1][j];
        store(sum + j * LANES, part[0][j]);
    }
}

/* The product with one column, in which a vec for each row would use only one lane. */
KERNEL real dot(const real *x, const real *column, int rows)
{
    real parts[LANES] ALIGNED;
    vec total = splat(0);

    UNROLLED(j, rows) {
        const mask used = first_lanes(rows - j);
        total += choose(used, load(x + j), splat(0)) * choose(used, load(column + j), splat(0));
    }
    store(parts, total);
    FLAT for (int size = LANES / 2; size > 0; size /= 2)
        FLAT for (int i = 0; i < size; i++) parts[i] += parts[i + size];
    return parts[0];
}

/* sum += x @ weights, where weights has `rows` rows of `width` entries, `pitch` apart. */
KERNEL void add_product(real *sum, const real *x, const real *weights, int rows, int pitch, int width)
{
    const int rest = VECS(width) % 8, tiled = VECS(width) - rest;

    if (pitch == 1 && rows > 8) {
        store(sum, load(sum) + splat(dot(x, weights, rows)));
        return;
    }
#if VECTOR_BYTES > 16
    if (rows > 4) __asm__("" : "+r"(x)); /* Or else x is spread by shuffles, which compete with the products. */
#endif
    for (int j = 0; j < tiled; j += 8) add_tile(sum + j * LANES, x, weights + j * LANES, rows, pitch, 8);
    if (rest) add_tile(sum + tiled * LANES, x, weights + tiled * LANES, rows, pitch, rest);
}

#else

typedef real vec;
typedef int mask;

KERNEL vec load(const real *from) { return *from; }
KERNEL void store(real *to, vec x) { *to = x; }
KERNEL vec splat(real x) { return x; }
KERNEL vec choose(mask m, vec a, vec b) { return m ? a : b; }
KERNEL mask within(vec x, vec low, vec high) { return x >= low && x <= high; }
KERNEL int all(mask m) { return m; }
KERNEL mask first_lanes(int count) { return count > 0; }
#define add_product add_columns

#endif

/* These touch only the first `count` numbers. */
KERNEL vec load_some(const real *from, int count)
{
    vec x = splat(0);
    if (count >= LANES) return load(from);
    if (count > 0) memcpy(&x, from, (size_t)count * sizeof(real));
    return x;
}

KERNEL void store_some(real *to, vec x, int count)
{
    if (count >= LANES) store(to, x);
    else if (count > 0) memcpy(to, &x, (size_t)count * sizeof(real));
}

APART int finite_throughout(const real *x, int count)
{
    const vec most = splat({{ "3.40282347e+38f" if single else "1.7976931348623157e+308" }});
    mask inside = within(most, most, most);

    if (count >= LANES)
        EACH(j, count) inside &= within(load(x + (j + LANES <= count ? j : count - LANES)), -most, most);
    else for (int i = 0; i < count; i++) inside &= within(splat(x[i]), -most, most);
    return all(inside);
}

/* sum += x @ table, for `count` columns of a table whose rows are `stride` apart. It touches
 * nothing past the last column. */
APART void add_columns(real *sum, const real *x, const real *table, size_t rows, size_t stride,
                       size_t count)
{
    size_t j = 0;
    for (; j + 4 * LANES <= count; j += 4 * LANES) {
        vec a = splat(0), b = a, c = a, d = a;
        for (size_t i = 0; i < rows; i++) {
            const real *row = table + i * stride + j;
            a += x[i] * load(row);
            b += x[i] * load(row + LANES);
            c += x[i] * load(row + 2 * LANES);
            d += x[i] * load(row + 3 * LANES);
        }
        store(sum + j, load(sum + j) + a);
        store(sum + j + LANES, load(sum + j + LANES) + b);
        store(sum + j + 2 * LANES, load(sum + j + 2 * LANES) + c);
        store(sum + j + 3 * LANES, load(sum + j + 3 * LANES) + d);
    }
    while (LANES > 1 && count >= LANES && j < count) { /* The last vec overlaps the one before it. */
        const size_t at = j + LANES <= count ? j : count - LANES;
        vec total = splat(0);
        for (size_t i = 0; i < rows; i++) total += x[i] * load(table + i * stride + at);
        store(sum + at, load(sum + at) + choose(first_lanes((int)(j - at)), splat(0), total));
        j = at + LANES;
    }
    for (; j < count; j++) {
        real total = 0;
        for (size_t i = 0; i < rows; i++) total += x[i] * table[i * stride + j];
        sum[j] += total;
    }
}
