// What the generated code is written in. `Real` and `REACH` are defined before this. It needs the vector types of GCC or Clang,
// and includes no header, because reading one would take longer than all the rest.

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#define INLINE static inline __attribute__((always_inline))

extern "C" int omp_get_thread_num(), omp_get_num_threads();

typedef __SIZE_TYPE__ size_t;
typedef Real Vector __attribute__((vector_size(BYTES)));
typedef Real Unaligned __attribute__((vector_size(BYTES), aligned(sizeof(Real))));
typedef decltype(Vector{} < Vector{}) Mask;
constexpr long LANES = BYTES / sizeof(Real);

INLINE long least(long a, long b) { return a < b ? a : b; }
INLINE long within(long i, long size) { return i < 0 ? 0 : least(i, size - 1); }
INLINE bool among(long i, long first, long count) { return i >= first && i < first + count; }
INLINE long in_whole_vectors(long count) { return (count + LANES - 1) / LANES * LANES; }
INLINE Vector spread(Real x) { return x - Vector{}; }

INLINE Vector load(const Real* from) { return *(const Unaligned*)from; }
INLINE void store(Real* to, Vector x) { *(Unaligned*)to = x; }

INLINE void copy(Real* to, const Real* from, long count) { __builtin_memcpy(to, from, count * sizeof(Real)); }

// The processor's own prefetcher loses track of a dozen images at once. This asks for the line a page ahead, for the
// outer caches: a quarter faster than no prefetch, or than one into the first cache.
INLINE void prefetch(const Real* here) { __builtin_prefetch((const void*)((size_t)here + 4096), 0, 1); }

static __attribute__((noinline)) const Real* copied(Real* to, const Real* from, long count) {
    copy(to, from, count);
    return to;
}

// The row itself if its neighbours in memory can serve as its margins, and otherwise a copy in a scratch row.
INLINE const Real* with_margins(const Real* row, long width, const Real* memory, long size, Real* spare, long pitch) {
    const bool inner = row - memory >= REACH && row - memory + pitch - REACH <= size;
    return __builtin_expect(inner, true) ? row : copied(spare, row, width);
}

// A scratch row as a mask of the `count` columns that start at `first`. Loading it is far cheaper than comparing.
static __attribute__((noinline)) void mark(Real* row, long first, long count, long pitch) {
    const long begin = first < -REACH ? -REACH : first, end = least(first + count, pitch - REACH);
    if (begin < end) __builtin_memset(row + begin, 0xFF, (end - begin) * sizeof(Real));
}
template <class T> INLINE T chosen(Mask mask, T a, T b) { return (T)((mask & (Mask)a) | (~mask & (Mask)b)); }

INLINE Real total(Vector x) {
    double sum = 0;
    for (long i = 0; i < LANES; i++) sum += x[i];
    return sum;
}

INLINE float root(float x) { return __builtin_sqrtf(x); }
INLINE double root(double x) { return __builtin_sqrt(x); }
INLINE Vector root(Vector x) {
    Vector y;
#pragma omp simd simdlen(LANES)
    for (long i = 0; i < LANES; i++) y[i] = root(x[i]);
    return y;
}

INLINE Vector magnitude(Vector x) { return (Vector)((Mask)x & ~(Mask)(-Vector{})); }
template <class T> INLINE T magnitude(T x) { return __builtin_fabs(x); }

// Like PyTorch's, these pass a NaN on. A true mask has all bits set, which is a NaN too.
template <class T> INLINE T maximum(T a, T b) { return a != a ? a : a > b ? a : b; }
template <class T> INLINE T minimum(T a, T b) { return a != a ? a : a < b ? a : b; }
INLINE Vector maximum(Vector a, Vector b) { return (Vector)((Mask)(a > b ? a : b) | (a != a)); }
INLINE Vector minimum(Vector a, Vector b) { return (Vector)((Mask)(a < b ? a : b) | (a != a)); }
template <class T> INLINE T positive_part(T x) { return x < 0 ? T{} : x; }

template <class T> INLINE T sign(T x) { return x > 0 ? T{} + 1 : x < 0 ? T{} - 1 : T{}; }
template <class T> INLINE T interpolate(T a, T b, T w) { return 2 * magnitude(w) < 1 ? a + w * (b - a) : b - (1 - w) * (b - a); }
template <class T> INLINE T finite(T x, T nan, T high, T low) { return x != x ? nan : x - x == 0 ? x : x > 0 ? high : low; }

// Where this thread's share of so many rows begins, or the next thread's.
INLINE long share(long rows, long next) { return rows * (omp_get_thread_num() + next) / omp_get_num_threads(); }

// Other threads read the first and the last rows of this one's, in every slice. Their new values wait here until all
// have finished. `homes` are their places in the first slice.
template <long HALO> struct Edges {
    Real* spare;
    long pitch, depth, height, width, begin, end;
    Real* homes[2 * HALO] = {};

    __attribute__((noinline)) Real* divert(Real* home, long slice, long row) {
        if (row - begin >= HALO && end - row > HALO) return home;
        const long slot = row - begin < HALO ? row - begin : HALO + end - row - 1;
        if (slice == 0) homes[slot] = home;
        return spare + (slot * depth + slice) * pitch;
    }
    __attribute__((noinline)) void write() {
        for (long slot = 0; slot < 2 * HALO; slot++)
            for (long slice = 0; homes[slot] && slice < depth; slice++)
                copy(homes[slot] + slice * height * width, spare + (slot * depth + slice) * pitch, width);
    }
};
