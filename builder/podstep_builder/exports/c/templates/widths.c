/* ---- The width of vectors ----
 *
 * Without vector extensions, or with -DPODSTEP_PLAIN, the code is plain C99. An optimised build for
 * any x86-64 processor holds copies of the hot functions for AVX2 and AVX-512, and WIDEST(function)
 * is the best that this one can run. -DPODSTEP_ONE_WIDTH leaves them out.
 */
#if defined(PODSTEP_PLAIN) || !(defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8))
#define VECTOR_BYTES {{ real_size }}
#elif defined(__AVX512F__) && defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#elif defined(__SSE2__) || defined(__aarch64__)
#define VECTOR_BYTES 16
#else
#define VECTOR_BYTES {{ real_size }}
#endif
#define TARGET

#if VECTOR_BYTES == 16 && defined(__x86_64__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) \
    && !defined(PODSTEP_ONE_WIDTH)
#define MOST_LANES {{ 64 // real_size }}
#define COPIES
#define COPIED(function) static __typeof__(function) function##_avx2, function##_avx512;
#define WIDEST(function) (widest() == 64 ? function##_avx512 : widest() == 32 ? function##_avx2 : function)

/* The bytes of the widest vectors that both the processor and the operating system support. */
static __attribute__((noinline)) int ask_processor(void)
{
    const unsigned fma_xsave_avx = 0x18001000, avx2 = 0x20, avx512_f_dq = 0x30000;
    unsigned a, b, c, d, saved;

    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
    if (~c & fma_xsave_avx) return 16;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
    if (~saved & 0x06 || ~b & avx2) return 16;
    return ~saved & 0xe0 || ~b & avx512_f_dq ? 32 : 64;
}

/* Asking takes microseconds, so the answer is kept. Every thread would store the same. */
static inline int widest(void)
{
    static int answer;
    int bytes = __atomic_load_n(&answer, __ATOMIC_RELAXED);

    if (!bytes) __atomic_store_n(&answer, bytes = ask_processor(), __ATOMIC_RELAXED);
    return bytes;
}
#else
#define MOST_LANES (VECTOR_BYTES / {{ real_size }})
#define COPIED(function)
#define WIDEST(function) function
#endif

/* Arrays have SPARE numbers after their end, so that their last vector can be loaded whole. Weights
 * have them after each row, which keeps the rows aligned. */
#define SPARE (MOST_LANES - 1)
#define ROOM(count) (((count) + SPARE) / MOST_LANES * MOST_LANES)

/* Inlining makes every size a constant, so that loops unroll and sums stay in registers. */
#if MOST_LANES > 1
#define ALIGNED __attribute__((aligned(MOST_LANES * sizeof(real))))
#define INLINED static inline __attribute__((always_inline, unused))
#elif defined(__GNUC__)
#define ALIGNED
#define INLINED static inline __attribute__((unused))
#else
#define ALIGNED
#define INLINED static inline
#endif

#if MOST_LANES == 1
#define UNROLL
#elif defined(__clang__)
#define UNROLL /* It does so unasked, but for the FLAT loops of a batch. */
#define FLAT _Pragma("unroll 32")
#define ROLLED _Pragma("nounroll")
#else
#define UNROLL _Pragma("GCC unroll 32")
#define FLAT UNROLL
#define ROLLED _Pragma("GCC unroll 2")
#endif

#if defined(__GNUC__) || defined(__clang__)
#define OUTLINED static __attribute__((noinline, unused))
#else
#define OUTLINED static
#endif

/* With a run in each lane, a value is each lane's OWN, a vector for each entry, or is SHARED. */
enum { SHARED, OWN };
