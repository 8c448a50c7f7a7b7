// `band_gradient` of energy.py in one pass, which keeps a few rows of responses instead of all. The stencils' prelude
// comes before this, and CHANNELS, COUPLES and SIZE, the side of a filter. A vector's lanes are neighbouring blocks.

constexpr long HALF = SIZE / 2, QUARTER = HALF * HALF, EXPERTS = 2 * COUPLES;

// The most rows of a product whose sums fit in the registers, twice over.
constexpr long at_once(long rows, long most = BYTES == 64 ? 12 : 6) { return rows % most ? at_once(rows, most - 1) : most; }

// The same columns in two rows of blocks.
typedef Vector Two[2];

// out[i] = Σⱼ matrix[i·DOWN + j·ACROSS] · in[j]
template <long ROWS, long COLUMNS, long DOWN, long ACROSS>
static __attribute__((noinline)) void product(Two* out, const Real* matrix, const Two* in) {
    constexpr long BLOCK = at_once(ROWS);
    for (long first = 0; first < ROWS; first += BLOCK) {
        Two sums[BLOCK];
#pragma GCC unroll 12
        for (long i = 0; i < BLOCK; i++) sums[i][0] = sums[i][1] = Vector{};
        for (long j = 0; j < COLUMNS; j++)
#pragma GCC unroll 12
            for (long i = 0; i < BLOCK; i++) {
                const Real entry = matrix[(first + i) * DOWN + j * ACROSS];
                sums[i][0] += entry * in[j][0], sums[i][1] += entry * in[j][1];
            }
#pragma GCC unroll 12
        for (long i = 0; i < BLOCK; i++) out[first + i][0] = sums[i][0], out[first + i][1] = sums[i][1];
    }
}

// From four mirrored places to the four symmetries, in the order of the filters. `unfold` is the adjoint.
template <class T> INLINE void fold(T& a, T& b, T& c, T& d) {
    const T p = a + b, q = a - b, r = c + d, s = c - d;
    a = p + r, b = p - r, c = q - s, d = q + s;
}
INLINE void unfold(Vector& a, Vector& b, Vector& c, Vector& d) {
    const Vector p = a + b, r = a - b, q = c + d, s = d - c;
    a = p + q, b = p - q, c = r + s, d = r - s;
}

// A matrix of `couplings` in symmetry.py. It keeps the four symmetries apart, which saves three quarters of a product.
struct Coupling {
    static constexpr long N = EXPERTS / 4;
    Real blocks[4][N * N];

    explicit Coupling(const Real* matrix) {
        for (long i = 0; i < N * N; i++) {
            const Real* const entry = matrix + i / N * EXPERTS + i % N;
            for (long s = 0; s < 4; s++) blocks[s][i] = entry[s * N] / 4;
            fold(blocks[0][i], blocks[1][i], blocks[2][i], blocks[3][i]);
        }
    }
    __attribute__((noinline)) void apply(Two* out, const Two* in) const {
        Two folded[4][N];
        for (long n = 0; n < N; n++)
            for (long k = 0; k < 2; k++) {
                Vector a = in[n][k], b = in[N + n][k], c = in[2 * N + n][k], d = in[3 * N + n][k];
                fold(a, b, c, d);
                folded[0][n][k] = a, folded[1][n][k] = b, folded[2][n][k] = c, folded[3][n][k] = d;
            }
        for (long s = 0; s < 4; s++) product<N, N, N, 1>(out + s * N, blocks[s], folded[s]);
        for (long n = 0; n < N; n++)
            for (long k = 0; k < 2; k++) unfold(out[n][k], out[N + n][k], out[2 * N + n][k], out[3 * N + n][k]);
    }
};

// For x ≥ 0. The polynomial is atan's on [0, 1], to within float32's rounding.
INLINE Vector arctangent(Vector x) {
    const Vector y = x > 1 ? 1 / x : x, square = y * y;
    constexpr Real TERMS[] = {0.00292068604, -0.016367905, 0.0432118265, -0.0755221164, 0.106660035, -0.142110551, 0.199937728, -0.333331527};
    Vector sum = spread(TERMS[0]);
#pragma GCC unroll 8
    for (long i = 1; i < long(sizeof TERMS / sizeof(Real)); i++) sum = sum * square + TERMS[i];
    sum = y + y * square * sum;
    return x > 1 ? Real(1.5707963267948966) - sum : sum;
}

// What the way back needs to know of one channel. `even` and `odd` are the experts' two responses.
struct Heard {
    Two even[EXPERTS], odd[EXPERTS], t[EXPERTS], slope[EXPERTS];
};

// Some rows of one image, as (C, rows, 2, pitch): even and odd columns apart. The experts' tensors are as in Python.
struct Band {
    const Real *image, *blocks, *cells, *quarters, *bend, *rest, *height, *mixing, *typical;
    const Coupling &local, &around;
    Real* gradient;
    long rows, pitch, vectors;

    // Where tap (i, j) of the filters meets this channel, for the block at `row` and `column`.
    long at(long channel, long row, long column, long i, long j) const {
        return ((channel * rows + 2 * row + i) * 2 + j % 2) * pitch + column + j / 2;
    }

    // Two rows of blocks from `row` on, in all channels. `sums` gets the sum of both rows' activities.
    void hear(long row, long column, Heard* heard, Real* sums) const {
        for (long c = 0; c < CHANNELS; c++) {
            Two folded[4][QUARTER], parts[4][COUPLES];
            for (long i = 0; i < HALF; i++)
#pragma GCC unroll 6
                for (long j = 0; j < HALF; j++)
                    for (long k = 0; k < 2; k++) {
                        auto tap = [&](long y, long x) { return load(image + at(c, row + k, column, y, x)); };
                        Vector a = tap(i, j), b = tap(i, SIZE - 1 - j), e = tap(SIZE - 1 - i, j), d = tap(SIZE - 1 - i, SIZE - 1 - j);
                        fold(a, b, e, d);
                        const long n = i * HALF + j;
                        folded[0][n][k] = a, folded[1][n][k] = b, folded[2][n][k] = e, folded[3][n][k] = d;
                    }
            for (long s = 0; s < 4; s++)
                product<COUPLES, QUARTER, QUARTER, 1>(parts[s], quarters + s * COUPLES * QUARTER, folded[s]);
            for (long n = 0; n < COUPLES; n++)
                for (long k = 0; k < 2; k++) {
                    heard[c].even[n][k] = parts[0][n][k] + parts[2][n][k], heard[c].even[COUPLES + n][k] = parts[0][n][k] - parts[2][n][k];
                    heard[c].odd[n][k] = parts[1][n][k] + parts[3][n][k], heard[c].odd[COUPLES + n][k] = parts[1][n][k] - parts[3][n][k];
                }
        }
        for (long n = 0; n < EXPERTS; n++) {
            Two q[CHANNELS];
            for (long c = 0; c < CHANNELS; c++)
                for (long k = 0; k < 2; k++)
                    q[c][k] = heard[c].even[n][k] * heard[c].even[n][k] + heard[c].odd[n][k] * heard[c].odd[n][k];
            for (long c = 0; c < CHANNELS; c++) {
                const long i = n * CHANNELS + c;
                for (long k = 0; k < 2; k++) {
                    Vector square = spread(bend[i] * bend[i]);
                    for (long d = 0; d < CHANNELS; d++) square += mixing[i * CHANNELS + d] * q[d][k];
                    const Vector r = root(square);
                    heard[c].t[n][k] = arctangent(r) - rest[i], heard[c].slope[n][k] = 1 / (r + r * square);
                }
                store(sums + (c * EXPERTS + n) * pitch + column, heard[c].t[n][0] + heard[c].t[n][1]);
            }
        }
    }

    // What a row of cells adds to the gain, at the first column of each. A cell starts at every second column.
    void pool(long row, const Real* above, const Real* below, Real* pulls) const {
        for (long c = 0; c < CHANNELS; c++)
            for (long column = 0; column < vectors * LANES; column += 2 * LANES) {
                Two sums[EXPERTS], coupled[EXPERTS];
                for (long n = 0; n < EXPERTS; n++)
                    for (long k = 0; k < 2; k++) {
                        const long i = (c * EXPERTS + n) * pitch + column + k * LANES;
                        auto both = [&](long j) { return load(above + i + j) + load(below + i + j); };
                        sums[n][k] = (both(0) + both(1)) + (both(2) + both(3));
                    }
                around.apply(coupled, sums);
                for (long n = 0; n < EXPERTS; n++)
                    for (long k = 0; k < 2; k++) {
                        const long j = column + k * LANES;
                        store(pulls + (c * EXPERTS + n) * pitch + j, coupled[n][k] * load(cells + row * pitch + j));
                    }
            }
    }

    // Adds the gradient of what was heard. `counts` says whether each row's own cost is this thread's.
    void pull(long row, long column, const Heard* heard, const Real* above, const Real* below, const bool* counts) const {
        Two gain[CHANNELS][EXPERTS], share;
        for (long k = 0; k < 2; k++) share[k] = counts[k] ? load(blocks + (row + k) * pitch + column) : Vector{};
        for (long c = 0; c < CHANNELS; c++) {
            local.apply(gain[c], heard[c].t);
            for (long n = 0; n < EXPERTS; n++) {
                const long i = (c * EXPERTS + n) * pitch + column;
                auto both = [&](long j) { return load(above + i - j) + load(below + i - j); };
                const Vector pooled = (both(0) + both(1)) + (both(2) + both(3));
                for (long k = 0; k < 2; k++)
                    gain[c][n][k] = (pooled + share[k] * (gain[c][n][k] + height[n * CHANNELS + c])) * heard[c].slope[n][k] * typical[c];
            }
        }
        for (long c = 0; c < CHANNELS; c++) {
            Two parts[4][COUPLES], folded[4][QUARTER];
            for (long n = 0; n < COUPLES; n++)
                for (long k = 0; k < 2; k++) {
                    Vector plain{}, mirrored{};
                    for (long d = 0; d < CHANNELS; d++) {
                        plain += mixing[(n * CHANNELS + d) * CHANNELS + c] * gain[d][n][k];
                        mirrored += mixing[((COUPLES + n) * CHANNELS + d) * CHANNELS + c] * gain[d][COUPLES + n][k];
                    }
                    const Vector a = plain * heard[c].even[n][k], b = mirrored * heard[c].even[COUPLES + n][k];
                    const Vector e = plain * heard[c].odd[n][k], d = mirrored * heard[c].odd[COUPLES + n][k];
                    parts[0][n][k] = a + b, parts[1][n][k] = e + d, parts[2][n][k] = a - b, parts[3][n][k] = e - d;
                }
            for (long s = 0; s < 4; s++)
                product<QUARTER, COUPLES, 1, QUARTER>(folded[s], quarters + s * COUPLES * QUARTER, parts[s]);
            // Columns come first, so that no sum is read again just after it was written one lane further.
            for (long j = 0; j < HALF; j++)
                for (long k = 0; k < 2; k++)
#pragma GCC unroll 6
                    for (long i = 0; i < HALF; i++) {
                        auto add = [&](long y, long x, Vector value) {
                            Real* to = gradient + at(c, row + k, column, y, x);
                            store(to, load(to) + value);
                        };
                        const long n = i * HALF + j;
                        Vector a = folded[0][n][k], b = folded[1][n][k], e = folded[2][n][k], d = folded[3][n][k];
                        unfold(a, b, e, d);
                        add(i, j, a), add(i, SIZE - 1 - j, b), add(SIZE - 1 - i, j, e), add(SIZE - 1 - i, SIZE - 1 - j, d);
                    }
        }
    }

    // The gradient of the rows of cells up to `end`. Each lies on two pairs of rows of blocks.
    void sweep(long end, Real* work) const {
        const long plane = CHANNELS * EXPERTS * pitch;
        Heard* const heard = (Heard*)(work + 4 * plane);
        auto sums = [&](long pair) { return work + pair % 2 * plane; };
        auto pulls = [&](long row) { return work + (2 + row % 2) * plane; };
        auto kept = [&](long pair, long vector) { return heard + (pair % 2 * vectors + vector) * CHANNELS; };
        __builtin_memset(work, 0, 4 * plane * sizeof(Real));
        for (long pair = 0; pair <= end + 1; pair++) {
            for (long v = 0; pair <= end && v < vectors; v++) hear(2 * pair, v * LANES, kept(pair, v), sums(pair));
            if (pair == 0) continue;
            const long row = pair - 1;
            if (row < end) pool(row, sums(row), sums(pair), pulls(row));
            else __builtin_memset(pulls(row), 0, plane * sizeof(Real));
            const bool counts[] = {row > 0, row < end};
            for (long v = 0; v < vectors; v++) pull(2 * row, v * LANES, kept(row, v), pulls(row), pulls(pair), counts);
        }
    }
};

// `memory` holds the images, their gradient, which starts at zero, the tensors of a Band, and each thread's workspace.
// At most two threads may share a row of pixels, so that the order of their sums does not matter.
extern "C" void step(Real** memory, const long* n, long threads) {
    const long images = n[0], rows = n[1], width = n[2], pitch = n[3], most_rows = n[4], work = n[5];
    const long cells = (rows - SIZE - 2) / 4, vectors = in_whole_vectors(width / 2 - HALF + 1) / LANES;
    const Coupling local(memory[10]), around(memory[11]);
#pragma omp parallel for num_threads(threads) schedule(static)
    for (long part = 0; part < threads; part++) {
        const long begin = images * cells * part / threads, end = images * cells * (part + 1) / threads;
        Real *const image = memory[12] + part * work, *const gradient = image + CHANNELS * most_rows * 2 * pitch;
        for (long next = begin; next < end;) {
            const long i = next / cells, first = next % cells, count = least(end - next, cells - first);
            const Band band = {image, memory[2] + 2 * first * pitch, memory[3] + first * pitch, memory[4], memory[5],
                memory[6], memory[7], memory[8], memory[9], local, around, gradient, 4 * count + SIZE + 2, pitch, vectors};
            auto each_row = [&](auto function) {
                for (long c = 0; c < CHANNELS; c++)
                    for (long y = 0; y < band.rows; y++)
                        function(((i * CHANNELS + c) * rows + 4 * first + y) * width, band.at(c, 0, 0, y, 0));
            };
            const long bytes = CHANNELS * band.rows * 2 * pitch * sizeof(Real);
            __builtin_memset(image, 0, bytes), __builtin_memset(gradient, 0, bytes);
            each_row([&](long outside, long inside) {
                const Real* const from = memory[0] + outside;
#pragma omp simd
                for (long x = 0; x < width / 2; x++) image[inside + x] = from[2 * x], image[inside + pitch + x] = from[2 * x + 1];
            });
            band.sweep(count, gradient + (gradient - image));
#pragma omp critical
            each_row([&](long outside, long inside) {
                Real* const to = memory[1] + outside;
#pragma omp simd
                for (long x = 0; x < width / 2; x++) to[2 * x] += gradient[inside + x], to[2 * x + 1] += gradient[inside + pitch + x];
            });
            next += count;
        }
    }
}
