/* ---- Vector arithmetic ----
 *
 * A vec holds LANES numbers. Without vector extensions, or with -DPODSTEP_PLAIN, it is one number
 * and the code is plain C99.
 *
 * The rows of a table are not padded. The last vec of a row runs on into the next row, and those
 * lanes are ignored. Only the end of a table has SPARE entries, for the last row's sake.
 */
#if defined(PODSTEP_PLAIN) || !(defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8))
#define LANES 1
#elif defined(__AVX__)
#define LANES {{ 32 // real_size }}
#elif defined(__SSE2__) || defined(__aarch64__)
#define LANES {{ 16 // real_size }}
#else
#define LANES 1
#endif

#define SPARE (LANES - 1)
#define VECS(count) (((count) + LANES - 1) / LANES)
#define EACH(j, count) for (int j = 0; j < (count); j += LANES)
#define UNROLLED(j, count) UNROLL EACH(j, count)

#if defined(__GNUC__)
#define APART static __attribute__((noinline, unused))
#else
#define APART static
#endif

#if LANES > 1

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));
typedef vec unaligned __attribute__((aligned(sizeof(real)), may_alias));
typedef int{{ 8 * real_size }}_t mask __attribute__((vector_size(sizeof(vec))));

/* Inlining makes every size a constant, so that loops unroll and sums stay in registers. */
#define KERNEL static inline __attribute__((always_inline, unused))
#define ALIGNED __attribute__((aligned(sizeof(vec))))
#if defined(__clang__)
#define UNROLL
#define ROLLED _Pragma("nounroll")
#else
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 2")
#endif

KERNEL vec load(const real *from) { return *(const unaligned *)from; }
KERNEL void store(real *to, vec x) { *(unaligned *)to = x; }
KERNEL vec splat(real x) { return x - (vec){0}; }
KERNEL vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
KERNEL mask within(vec x, vec low, vec high) { return (mask)(x >= low) & (mask)(x <= high); }

KERNEL int all(mask m)
{
    uint64_t words[sizeof m / 8], common = UINT64_MAX;
    memcpy(words, &m, sizeof m);
    UNROLL for (size_t i = 0; i < sizeof m / 8; i++) common &= words[i];
    return common == UINT64_MAX;
}

/* Zeroes the lanes from `count` on. */
KERNEL vec leading(vec x, int count)
{
    mask kept = {0};
    if (count >= LANES) return x;
    UNROLL for (int i = 0; i < LANES; i++) kept[i] = -(i < count);
    return (vec)(kept & (mask)x);
}

/* x[i] in every lane. SSE has no instruction to load it so, but has one to shuffle a vec. */
KERNEL vec spread(const real *x, int i)
{
#if defined(__SSE2__) && !defined(__AVX__) && !defined(__clang__)
    if (__builtin_constant_p(i))
        return (vec)__builtin_shuffle((mask)load(x + i / LANES * LANES), (mask){0} + i % LANES);
#endif
    return splat(x[i]);
}

/* sum += x @ weights, for `count` vecs of columns. Where they are few, the rows are dealt to
 * several partial sums, so that no multiply-add waits for the one before it. */
KERNEL void add_tile(real *sum, const real *x, const real *weights, int rows, int width, int count)
{
    const int wanted = count > 3 ? 1 : count > 1 ? 2 : 4;
    const int parts = rows < wanted ? 1 : wanted, dealt = rows - rows % parts;
    vec part[4][8] = {{ "{{{0}}}" }};

    UNROLL for (int p = 0; p < parts; p++)
        UNROLL for (int j = 0; j < count; j++) {
            const vec product = spread(x, p) * load(weights + p * width + j * LANES);
            part[p][j] = p == parts - 1 ? load(sum + j * LANES) + product : product;
        }
    UNROLL for (int i = parts; i < dealt; i += parts)
        UNROLL for (int p = 0; p < parts; p++)
            UNROLL for (int j = 0; j < count; j++)
                part[p][j] += spread(x, i + p) * load(weights + (i + p) * width + j * LANES);
    UNROLL for (int i = dealt; i < rows; i++)
        UNROLL for (int j = 0; j < count; j++)
            part[i - dealt][j] += spread(x, i) * load(weights + i * width + j * LANES);
    UNROLL for (int j = 0; j < count; j++) {
        if (parts == 4) part[0][j] = (part[0][j] + part[1][j]) + (part[2][j] + part[3][j]);
        if (parts == 2) part[0][j] += part[1][j];
        store(sum + j * LANES, part[0][j]);
    }
}

/* sum += x @ weights, where weights has `rows` rows of `width` entries. */
KERNEL void add_product(real *sum, const real *x, const real *weights, int rows, int width)
{
    const int rest = VECS(width) % 8, tiled = VECS(width) - rest;
    for (int j = 0; j < tiled; j += 8) add_tile(sum + j * LANES, x, weights + j * LANES, rows, width, 8);
    if (rest) add_tile(sum + tiled * LANES, x, weights + tiled * LANES, rows, width, rest);
}

#else

typedef real vec;
typedef int mask;

#if defined(__GNUC__)
#define KERNEL static inline __attribute__((unused))
#else
#define KERNEL static inline
#endif
#define UNROLL
#define ALIGNED

KERNEL vec load(const real *from) { return *from; }
KERNEL void store(real *to, vec x) { *to = x; }
KERNEL vec splat(real x) { return x; }
KERNEL vec choose(mask m, vec a, vec b) { return m ? a : b; }
KERNEL mask within(vec x, vec low, vec high) { return x >= low && x <= high; }
KERNEL int all(mask m) { return m; }
KERNEL vec leading(vec x, int count) { return count > 0 ? x : 0; }
#define add_product(sum, x, weights, rows, width) add_columns(sum, x, weights, rows, width, width)

#endif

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
    for (; LANES > 1 && j + LANES <= count; j += LANES) {
        vec total = splat(0);
        for (size_t i = 0; i < rows; i++) total += x[i] * load(table + i * stride + j);
        store(sum + j, load(sum + j) + total);
    }
    for (; j < count; j++) {
        real total = 0;
        for (size_t i = 0; i < rows; i++) total += x[i] * table[i * stride + j];
        sum[j] += total;
    }
}

static int all_finite(const real *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(x[i])) return 0;
    return 1;
}
