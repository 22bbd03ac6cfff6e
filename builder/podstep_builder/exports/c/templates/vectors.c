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

#if LANES > 1

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));
typedef vec unaligned __attribute__((aligned(sizeof(real)), may_alias));
typedef int{{ 8 * real_size }}_t mask __attribute__((vector_size(sizeof(vec))));

/* Inlining makes every size a constant, so that loops unroll and sums stay in registers. */
#define KERNEL static inline __attribute__((always_inline, unused))
#if defined(__clang__)
#define UNROLL
#define ROLLED _Pragma("nounroll")
#define APART static __attribute__((noinline))
#else
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 2")
#define APART static __attribute__((noinline, noclone))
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
KERNEL void add_tile(vec *sum, const real *x, const real *weights, int rows, int width, int count)
{
    const int wanted = count > 3 ? 1 : count > 1 ? 2 : 4;
    const int parts = rows < wanted ? 1 : wanted, dealt = rows - rows % parts;
    vec part[4][8] = {{ "{{{0}}}" }};

    UNROLL for (int p = 0; p < parts; p++)
        UNROLL for (int j = 0; j < count; j++) {
            const vec product = spread(x, p) * load(weights + p * width + j * LANES);
            part[p][j] = p == parts - 1 ? sum[j] + product : product;
        }
    UNROLL for (int i = parts; i < dealt; i += parts)
        UNROLL for (int p = 0; p < parts; p++)
            UNROLL for (int j = 0; j < count; j++)
                part[p][j] += spread(x, i + p) * load(weights + (i + p) * width + j * LANES);
    UNROLL for (int i = dealt; i < rows; i++)
        UNROLL for (int j = 0; j < count; j++)
            part[i - dealt][j] += spread(x, i) * load(weights + i * width + j * LANES);
    UNROLL for (int j = 0; j < count; j++) {
        if (parts == 4) sum[j] = (part[0][j] + part[1][j]) + (part[2][j] + part[3][j]);
        if (parts == 2) sum[j] = part[0][j] + part[1][j];
        if (parts == 1) sum[j] = part[0][j];
    }
}

/* sum += x @ weights, where weights has `rows` rows of `width` entries. */
KERNEL void add_product(vec *sum, const real *x, const real *weights, int rows, int width)
{
    const int rest = VECS(width) % 8, tiled = VECS(width) - rest;
    for (int j = 0; j < tiled; j += 8) add_tile(sum + j, x, weights + j * LANES, rows, width, 8);
    if (rest) add_tile(sum + tiled, x, weights + tiled * LANES, rows, width, rest);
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

KERNEL vec load(const real *from) { return *from; }
KERNEL void store(real *to, vec x) { *to = x; }
KERNEL vec splat(real x) { return x; }
KERNEL vec choose(mask m, vec a, vec b) { return m ? a : b; }
KERNEL mask within(vec x, vec low, vec high) { return x >= low && x <= high; }
KERNEL int all(mask m) { return m; }
KERNEL vec leading(vec x, int count) { return count > 0 ? x : 0; }

KERNEL void add_product(vec *sum, const real *x, const real *weights, int rows, int width)
{
    int j = 0;
    for (; j < width - width % 4; j += 4) {
        real a = sum[j], b = sum[j + 1], c = sum[j + 2], d = sum[j + 3];
        for (int i = 0; i < rows; i++) {
            const real *w = weights + i * width + j;
            a += x[i] * w[0];
            b += x[i] * w[1];
            c += x[i] * w[2];
            d += x[i] * w[3];
        }
        sum[j] = a;
        sum[j + 1] = b;
        sum[j + 2] = c;
        sum[j + 3] = d;
    }
    for (; j < width; j++) {
        real a = sum[j];
        for (int i = 0; i < rows; i++) a += x[i] * weights[i * width + j];
        sum[j] = a;
    }
}

#endif

KERNEL void load_row(vec *to, const real *from, int width)
{
    UNROLL for (int j = 0, count = VECS(width); j < count; j++) to[j] = load(from + j * LANES);
}

/* sum += x @ table, for `count` columns of a table whose rows are `stride` apart. Unlike
 * add_product, it touches nothing past the last column. */
KERNEL void add_columns(real *sum, const real *x, const real *table, size_t rows, size_t stride,
                        size_t count)
{
    const size_t whole = count - count % LANES;
    for (size_t j = 0; j < whole; j += LANES) {
        vec total = splat(0);
        for (size_t i = 0; i < rows; i++) total += x[i] * load(table + i * stride + j);
        store(sum + j, load(sum + j) + total);
    }
    for (size_t j = whole; j < count; j++) {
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
