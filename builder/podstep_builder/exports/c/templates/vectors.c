/* ---- Vector arithmetic ----
 *
 * A vec holds LANES numbers, or in plain C one. The lanes past the end of a row are ignored.
 */
#define LANES (VECTOR_BYTES / {{ real_size }})
#define VECS(count) (((count) + LANES - 1) / LANES)
#define EACH(j, count) for (int j = 0; j < (count); j += LANES)
#define UNROLLED(j, count) UNROLL EACH(j, count)
#define TOGETHER (LANES > 1 ? (MODEL_N_STATE - 1) / ((MODEL_N_STATE - 1) / 6 + 1) + 1 : 1) /* directions of a derivative: up to 6 */
#define EVERY(k) for (int k = 0; k < TOGETHER; k++)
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

/* Spelt out, since gcc folds neither a loop nor a table into a constant in every build. */
#if LANES == 2
KERNEL mask lane_numbers(void) { return (mask){0, 1}; }
#elif LANES == 4
KERNEL mask lane_numbers(void) { return (mask){0, 1, 2, 3}; }
#elif LANES == 8
KERNEL mask lane_numbers(void) { return (mask){0, 1, 2, 3, 4, 5, 6, 7}; }
#else
KERNEL mask lane_numbers(void) { return (mask){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}; }
#endif

KERNEL mask first_lanes(int count) { return (mask)(lane_numbers() < count); }

/* x[i ^ size] in lane i. */
#if defined(__clang__)
KERNEL vec swapped(vec x, int size) { return __builtin_shufflevector(x, lane_numbers() ^ size); }
#else
KERNEL vec swapped(vec x, int size) { return __builtin_shuffle(x, lane_numbers() ^ size); }
#endif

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
    vec total = splat(0);

    UNROLLED(j, rows) {
        const mask used = first_lanes(rows - j);
        total += choose(used, load(x + j), splat(0)) * choose(used, load(column + j), splat(0));
    }
    FLAT for (int size = LANES / 2; size > 0; size /= 2) total += swapped(total, size);
    return total[0];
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

/* add_product for several directions, which share each load of the weights. */
KERNEL void add_together(real **sum, const real **x, const real *weights, int rows, int pitch, int width)
{
    FLAT EVERY(k) __asm__("" : "+r"(x[k]));
    for (int j = 0; j < width; j += 2 * LANES) {
        const int vecs = j + LANES < width ? 2 : 1;
        vec part[TOGETHER][2] = {{ "{{{0}}}" }};

        FLAT EVERY(k) FLAT for (int v = 0; v < vecs; v++) part[k][v] = load(sum[k] + j + v * LANES);
        ROLLED for (int i = 0; i < rows; i++)
            FLAT EVERY(k) FLAT for (int v = 0; v < vecs; v++) part[k][v] += x[k][i] * load(weights + i * pitch + j + v * LANES);
        FLAT EVERY(k) FLAT for (int v = 0; v < vecs; v++) store(sum[k] + j + v * LANES, part[k][v]);
    }
}

#define add_products(sum, x, ...) do { \
    real *sums[TOGETHER]; const real *factors[TOGETHER]; \
    FLAT EVERY(k) sums[k] = sum, factors[k] = x; \
    add_together(sums, factors, __VA_ARGS__); } while (0)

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
#define add_products EVERY(k) add_columns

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

/* x - x is NaN unless x is finite, and a NaN's bits survive an OR. */
APART int finite_throughout(const real *x, int count)
{
#if LANES > 1
    const vec last = load_some(x + (count < LANES ? 0 : count - LANES), count);
    mask bits = (mask)(last - last);

    for (int j = 0; j < count - LANES; j += LANES) bits |= (mask)(load(x + j) - load(x + j));
    return all((mask)((vec)bits == 0));
#else
    for (int i = 0; i < count; i++)
        if (!isfinite(x[i])) return 0;
    return 1;
#endif
}

#if LANES > 1
/* add_columns for so many vecs from column j on. The last is moved back to end at column `end`. */
KERNEL void add_vecs(real *sum, const real *x, const real *table, size_t rows, size_t stride, size_t j, size_t end,
                     int vecs)
{
    const size_t last = end - LANES;
    vec total[4] = {{ "{{0}}" }};

    for (size_t i = 0; i < rows; i++, table += stride)
        FLAT for (int k = 0; k < vecs; k++) total[k] += x[i] * load(table + (k + 1 < vecs ? j + (size_t)k * LANES : last));
    if (vecs == 1) total[0] = choose(first_lanes((int)(j - last)), splat(0), total[0]);
    total[vecs - 1] += load(sum + last);
    FLAT for (int k = 0; k + 1 < vecs; k++, j += LANES) store(sum + j, load(sum + j) + total[k]);
    store(sum + last, total[vecs - 1]);
}
#endif

/* sum += x @ table, for `count` columns of a table whose rows are `stride` apart. It touches
 * nothing past the last column. */
APART void add_columns(real *sum, const real *x, const real *table, size_t rows, size_t stride,
                       size_t count)
{
    size_t j = 0;
#if LANES > 1
    if (count >= LANES) {
        for (; j + 4 * LANES <= count; j += 4 * LANES) add_vecs(sum, x, table, rows, stride, j, j + 4 * LANES, 4);
        if (j + 2 * LANES < count) add_vecs(sum, x, table, rows, stride, j, j + 2 * LANES, 2), j += 2 * LANES;
        if (j + LANES < count) add_vecs(sum, x, table, rows, stride, j, count, 2);
        else if (j < count) add_vecs(sum, x, table, rows, stride, j, count, 1);
        return;
    }
#else
    for (; j + 4 <= count; j += 4) {
        real a = 0, b = 0, c = 0, d = 0;
        for (size_t i = 0; i < rows; i++) {
            const real *row = table + i * stride + j;
            a += x[i] * row[0], b += x[i] * row[1], c += x[i] * row[2], d += x[i] * row[3];
        }
        sum[j] += a, sum[j + 1] += b, sum[j + 2] += c, sum[j + 3] += d;
    }
#endif
    for (; j < count; j++) {
        real total = 0;
        for (size_t i = 0; i < rows; i++) total += x[i] * table[i * stride + j];
        sum[j] += total;
    }
}
