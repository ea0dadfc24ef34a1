// SDF or ADF of every subaperture at every shift, and the 3x3 neighbourhood of each minimum, in one launch.
//
// The grid is (subapertures, SPAN): a block takes one row of shifts, so 85 subapertures give 1,445 blocks. Each warp
// takes TILE neighbouring shifts, and its lanes take the pixels. The last block of a subaperture to finish finds the
// minimum and writes the result straight into pinned host memory.
//
// Defined by the host: WINDOW, SEARCH, SQUARES (1 for SDF, 0 for ADF) and THREADS. Bare NVRTC has no headers.

typedef unsigned long long Sum;

constexpr int PIXELS = WINDOW * WINDOW, SIDE = WINDOW + 2 * SEARCH, SPAN = 2 * SEARCH + 1, SHIFTS = SPAN * SPAN;
constexpr int TILE = 4, WARPS = THREADS / 32;
constexpr float MIDDLE = (WINDOW - 1) / 2.0f;
constexpr double FLAT = 1e-13, TIE = 1e-12;  // as in wfs_server.algorithms
constexpr int NORMALIZE = 1, PLANE = 2, CALIBRATED = 4;
static_assert(THREADS % 32 == 0 && WARPS * TILE >= SPAN, "the warps must cover a row of shifts");

// backends.interface.MINIMUM
struct Minimum {
    float values[9];
    float mean, variance;
    int saturated, index;
};

// Takes a pixel to the units of the mismatch.
template <class Real>
struct Matching {
    Real level, slope_x, slope_y, gain;

    __device__ __forceinline__ Real operator()(Real value, Real x, Real y) const {
        return (value - level - slope_x * x - slope_y * y) * gain;
    }
};

struct Add {
    template <class T>
    __device__ __forceinline__ T operator()(T a, T b) const { return a + b; }
};

struct Least {
    template <class T>
    __device__ __forceinline__ T operator()(T a, T b) const { return b < a ? b : a; }
};

template <class T, class Combine>
__device__ __forceinline__ T warp_reduce(T value, Combine combine) {
#pragma unroll
    for (int step = 16; step; step /= 2) value = combine(value, __shfl_xor_sync(0xffffffffu, value, step));
    return value;
}

// Every thread gets every result, with the same bits.
template <class T, int COUNT, class Combine>
__device__ __forceinline__ void block_reduce(T (&values)[COUNT], Combine combine) {
    __shared__ T partial[COUNT][WARPS];
#pragma unroll
    for (int i = 0; i < COUNT; ++i) {
        const T value = warp_reduce(values[i], combine);
        if (threadIdx.x % 32 == 0) partial[i][threadIdx.x / 32] = value;
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < COUNT; ++i) {
        values[i] = partial[i][0];
#pragma unroll
        for (int warp = 1; warp < WARPS; ++warp) values[i] = combine(values[i], partial[i][warp]);
    }
    __syncthreads();
}

// In the order of the kernels' parameters, after the frame.
#define PARAMETERS                                                                                                     \
    const int* __restrict__ origins,       /* [n][2]: x and y in the frame */                                          \
    const float* __restrict__ dark,        /* [n][PIXELS] */                                                           \
    const float* __restrict__ gain,        /* [n][PIXELS] */                                                           \
    const int* __restrict__ repair_of,     /* [n][PIXELS]: a bad pixel's row in `repairs`, or -1 */                    \
    const int* __restrict__ repairs,       /* [m][4]: the pixels whose mean stands in for it */                        \
    const double* __restrict__ reference,  /* [SIDE][SIDE] */                                                          \
    const double* __restrict__ matchings,  /* [SHIFTS] of Matching, for `reference` */                                 \
    const float* __restrict__ scaled,      /* [SIDE][SIDE]: (reference - level) / unit */                              \
    const float* __restrict__ scaled_matchings, /* [SHIFTS] of Matching, for `scaled` */                               \
    const unsigned* __restrict__ levels,   /* [SIDE][SIDE / 2 + 1]: pairs of the reference's 16-bit levels */          \
    const double* __restrict__ moments,    /* [SHIFTS][4]: sum of levels, gain per level; matched variance, mean */    \
    float* maps,                           /* [n][SHIFTS] */                                                           \
    unsigned* finished,                    /* [n]: blocks that are done; zero between launches */                      \
    Minimum* minima,                       /* [n], in host memory */                                                   \
    double level, double unit,             /* algorithms.intensity.common_scale */                                     \
    float reference_error,                 /* of a matched pixel of `scaled` */                                        \
    float full_scale, int columns, int options
#define ARGUMENTS                                                                                                      \
    origins, dark, gain, repair_of, repairs, reference, matchings, scaled, scaled_matchings, levels, moments, maps,    \
    finished, minima, level, unit, reference_error, full_scale, columns, options

template <class Pixel>
__device__ __forceinline__ float raw_pixel(const Pixel* corner, int columns, int i) {
    return float(corner[i / WINDOW * columns + i % WINDOW]);
}

// Fills `window` with calibrated counts, and returns this thread's count of saturated pixels.
template <class Pixel>
__device__ __forceinline__ int load_window(float* window, const Pixel* frame, PARAMETERS) {
    const Pixel* corner = frame + origins[2 * blockIdx.x + 1] * columns + origins[2 * blockIdx.x];
    const int first = blockIdx.x * PIXELS;
    // The intrinsics keep the compiler from fusing what the other backends round twice.
    const auto calibrated = [&](int i) { return __fmul_rn(raw_pixel(corner, columns, i) - dark[first + i], gain[first + i]); };
    int saturated = 0;
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        const int repair = options & CALIBRATED ? repair_of[first + i] : -1;
        if (repair >= 0) {
            const int* from = repairs + 4 * repair;
            window[i] = ((calibrated(from[0]) + calibrated(from[1])) + (calibrated(from[2]) + calibrated(from[3]))) * 0.25f;
        } else {
            const float raw = raw_pixel(corner, columns, i);
            saturated += full_scale > 0 && raw >= full_scale;
            window[i] = options & CALIBRATED ? calibrated(i) : raw;
        }
    }
    __syncthreads();
    return saturated;
}

struct Statistics {
    float mean, variance, error;  // counts; in the units of the mismatch; of a matched pixel
    int saturated;
};

// algorithms.search.prepare. The result applies to pixels less the window's first, which keeps float32 exact enough.
template <class Real>
__device__ __forceinline__ Matching<Real> match(const float* window, double level, double unit, int options, Statistics& s) {
    const Real first = window[0];
    Real sums[4] = {0, 0, 0, Real(s.saturated)};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        const Real value = window[i] - first;
        sums[0] += value;
        sums[1] += value * (i % WINDOW - MIDDLE);
        sums[2] += value * (i / WINDOW - MIDDLE);
    }
    block_reduce(sums, Add());
    const Real per_moment = options & PLANE ? Real(12.0 / (double(PIXELS) * (PIXELS - 1))) : 0;
    Matching<Real> m = {sums[0] / PIXELS, sums[1] * per_moment, sums[2] * per_moment, 1};
    Real squares[2] = {0, 0};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        const Real value = window[i] - first, rest = m(value, i % WINDOW - MIDDLE, i / WINDOW - MIDDLE);
        squares[0] += rest * rest / PIXELS;
        squares[1] += value * value / PIXELS;
    }
    block_reduce(squares, Add());
    const Real mean = first + m.level;
    const Real power = squares[0] > Real(FLAT) * (mean * mean + (squares[1] - m.level * m.level)) ? squares[0] : 0;
    m.gain = !(options & NORMALIZE) ? 1 / Real(unit) : power > 0 ? 1 / sqrt(power) : 0;
    if (!(options & (NORMALIZE | PLANE))) m.level = Real(level - first);
    s.mean = squares[1] - squares[1] == 0 ? float(mean) : __int_as_float(0x7fc00000);
    s.variance = float(power * m.gain * m.gain);
    s.error = 1e-6f * float((sqrt(squares[1]) + fabs(m.level)) * m.gain);
    s.saturated = int(sums[3]);
    return m;
}

// Differences in float32, for any pixels. With this stride, 32 pixels in a row fall in 32 different banks.
__device__ __forceinline__ void float_row(float* window, Statistics& s, PARAMETERS) {
    constexpr int STRIDE = WINDOW + 32;
    __shared__ float tile[WINDOW * STRIDE + TILE];
    for (int i = threadIdx.x; i < WINDOW * STRIDE + TILE; i += THREADS) {
        const int y = i / STRIDE, x = i % STRIDE;
        tile[i] = y < WINDOW && x < SIDE ? scaled[(blockIdx.y + y) * SIDE + x] : 0;
    }
    const float first = window[0];
    const Matching<float> live = match<float>(window, level, unit, options, s);
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) window[i] = live(window[i] - first, i % WINDOW - MIDDLE, i / WINDOW - MIDDLE);
    s.error += reference_error;
    __syncthreads();

    const int column = threadIdx.x / 32 * TILE, shift = blockIdx.y * SPAN + column;
    if (column >= SPAN) return;
    Matching<float> m[TILE];
    float sums[TILE] = {};
#pragma unroll
    for (int t = 0; t < TILE; ++t) {
        const float* from = scaled_matchings + 4 * (column + t < SPAN ? shift + t : shift);
        m[t] = {from[0], from[1], from[2], from[3]};
    }
    for (int i = threadIdx.x % 32; i < PIXELS; i += 32) {
        const int y = i / WINDOW, x = i % WINDOW;
#pragma unroll
        for (int t = 0; t < TILE; ++t) {
            const float d = window[i] - m[t](tile[y * STRIDE + x + column + t], x - MIDDLE, y - MIDDLE);
            sums[t] += SQUARES ? d * d : fabsf(d);
        }
    }
#pragma unroll
    for (int t = 0; t < TILE; ++t) {
        const float sum = warp_reduce(sums[t], Add());
        if (threadIdx.x % 32 == t && column + t < SPAN) maps[blockIdx.x * SHIFTS + shift + t] = sum / PIXELS;
    }
}

// SDF of integer pixels, from their exact product with the reference's levels. dp2a multiplies two 16-bit levels by
// two bytes, so a live pair is stored as its low bytes and then its high bytes. No lane's sum exceeds 2^31.
template <bool WIDE>
__device__ __forceinline__ void packed_row(float* window, Statistics& s, PARAMETERS) {
    constexpr int HALF = (WINDOW + 1) / 2, STRIDE = HALF + 32, LEVEL_PAIRS = SIDE / 2 + 1;
    __shared__ unsigned tile[WINDOW * STRIDE], live[WINDOW * HALF];
    for (int i = threadIdx.x; i < WINDOW * STRIDE; i += THREADS)
        tile[i] = i % STRIDE < LEVEL_PAIRS ? levels[(blockIdx.y + i / STRIDE) * LEVEL_PAIRS + i % STRIDE] : 0;
    Sum totals[3] = {0, 0, Sum(s.saturated)};
    for (int i = threadIdx.x; i < WINDOW * HALF; i += THREADS) {
        const int x = i % HALF * 2, at = i / HALF * WINDOW + x;
        const unsigned a = unsigned(window[at]), b = x + 1 < WINDOW ? unsigned(window[at + 1]) : 0;
        live[i] = __byte_perm(a, b, 0x5140);
        totals[0] += a + b;
        totals[1] += Sum(a * a) + b * b;
    }
    block_reduce(totals, Add());

    const int column = threadIdx.x / 32 * TILE, lane = threadIdx.x % 32;
    unsigned low[TILE] = {}, high[TILE] = {};
    for (int i = lane; i < WINDOW * HALF && column < SPAN; i += 32) {
        const unsigned* at = tile + i / HALF * STRIDE + i % HALF + column / 2;
        const unsigned pairs[TILE] = {at[0], __funnelshift_r(at[0], at[1], 16), at[1], __funnelshift_r(at[1], at[2], 16)};
#pragma unroll
        for (int t = 0; t < TILE; ++t) {
            low[t] = __dp2a_lo(pairs[t], live[i], low[t]);
            if (WIDE) high[t] = __dp2a_hi(pairs[t], live[i], high[t]);
        }
    }
    Sum product = 0;
#pragma unroll
    for (int t = 0; t < TILE; ++t) {
        const Sum sum = warp_reduce(low[t] + (Sum(high[t]) << 8), Add());
        if (lane == t) product = sum;
    }

    constexpr double PER_PIXEL = 1.0 / PIXELS;
    const double mean = totals[0] * PER_PIXEL;
    double power = (PIXELS * totals[1] - totals[0] * totals[0]) * (PER_PIXEL * PER_PIXEL);
    if (power <= FLAT * totals[1] * PER_PIXEL) power = 0;
    const double live_gain = !(options & NORMALIZE) ? 1 / unit : power > 0 ? rsqrt(power) : 0;
    const double variance = power * live_gain * live_gain;
    s = {float(mean), float(variance), 1e-7f * (1 + sqrtf(float(variance))), int(totals[2])};
    if (lane >= TILE || column + lane >= SPAN) return;
    const int shift = blockIdx.y * SPAN + column + lane;
    const double* m = moments + 4 * shift;
    const double covariance = (long long)(PIXELS * product - totals[0] * Sum(m[0])) * (PER_PIXEL * PER_PIXEL);
    const double bias = options & NORMALIZE ? 0 : (mean - level) * live_gain - m[3];
    maps[blockIdx.x * SHIFTS + shift] = fmaxf(float(variance + m[2] + bias * bias - 2 * live_gain * m[1] * covariance), 0);
}

// The definition, in double precision. Consumer cards are slow at it, so it only settles what float32 cannot.
__device__ __forceinline__ double exact_mismatch(const float* window, const Matching<double>& live, int shift,
                                                 const double* reference, const double* matchings) {
    const Matching<double> m = {matchings[4 * shift], matchings[4 * shift + 1], matchings[4 * shift + 2], matchings[4 * shift + 3]};
    const double* corner = reference + shift / SPAN * SIDE + shift % SPAN;
    double sum[1] = {0};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        const double x = i % WINDOW - MIDDLE, y = i / WINDOW - MIDDLE;
        const double d = live(double(window[i]) - window[0], x, y) - m(corner[i / WINDOW * SIDE + i % WINDOW], x, y);
        sum[0] += SQUARES ? d * d : fabs(d);
    }
    block_reduce(sum, Add());
    return sum[0] / PIXELS;
}

// One of the 3x3 shifts around `shift`, or around the nearest shift that has all eight neighbours.
__device__ __forceinline__ int neighbour(int shift, int which) {
    const int row = min(max(shift / SPAN, 1), SPAN - 2), column = min(max(shift % SPAN, 1), SPAN - 2);
    return (row + which / 3 - 1) * SPAN + column + which % 3 - 1;
}

// Every branch here is taken by the whole block.
template <class Pixel>
__device__ __forceinline__ void conclude(float* window, Statistics s, const Pixel* frame, PARAMETERS) {
    // Volatile, because other blocks wrote it and this one's cache may be stale.
    const volatile float* map = maps + blockIdx.x * SHIFTS;
    // Floats from 0 up order as their bits do.
    Sum best[1] = {~Sum(0)};
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) best[0] = Least()(best[0], Sum(__float_as_uint(map[k])) << 32 | k);
    block_reduce(best, Least());
    int index = int(best[0] & 0xffff);
    const float least = __uint_as_float(unsigned(best[0] >> 32));
    const float reach = (SQUARES ? sqrtf(least) : least) * 1.00002f + 2 * s.error + 2e-6f;
    const float limit = SQUARES ? reach * reach : reach;
    int close[1] = {0};
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) close[0] += map[k] <= limit;
    block_reduce(close, Add());

    Minimum& result = minima[blockIdx.x];
    if (s.variance > 0 && (close[0] > 1 || s.error > 3e-5f * sqrtf(s.variance))) {
        s.saturated = load_window(window, frame, ARGUMENTS);
        const Matching<double> live = match<double>(window, level, unit, options, s);
        double lowest = 1e300;
        // Backward, so that of shifts that tie the first in row order is the one kept.
        for (int k = SHIFTS - 1; k >= 0; --k) {
            if (!(map[k] <= limit)) continue;
            const double value = exact_mismatch(window, live, k, reference, matchings);
            lowest = fmin(lowest, value);
            if (value <= lowest + TIE * (lowest + 1)) index = k;
        }
#pragma unroll 1
        for (int i = 0; i < 9; ++i) {
            const double value = exact_mismatch(window, live, neighbour(index, i), reference, matchings);
            if (threadIdx.x == 0) result.values[i] = float(value);
        }
    } else if (threadIdx.x < 9) {
        result.values[threadIdx.x] = map[neighbour(index, threadIdx.x)];
    }
    if (threadIdx.x == 0) {
        result.mean = s.mean;
        result.variance = s.variance;
        result.saturated = s.saturated;
        result.index = index;
        finished[blockIdx.x] = 0;
    }
}

template <bool PACKED, class Pixel>
__device__ __forceinline__ void search(const Pixel* frame, PARAMETERS) {
    __shared__ float window[PIXELS];
    __shared__ bool is_last;
    Statistics s;
    s.saturated = load_window(window, frame, ARGUMENTS);
    if constexpr (PACKED) packed_row<sizeof(Pixel) == 2>(window, s, ARGUMENTS);
    else float_row(window, s, ARGUMENTS);

    // Each row must be visible to the whole device before it is counted, and be read only after the count.
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) {
        is_last = atomicAdd(finished + blockIdx.x, 1u) == SPAN - 1;
        __threadfence();
    }
    __syncthreads();
    if (is_last) conclude(window, s, frame, ARGUMENTS);
}

#define KERNEL(name, Pixel, packed)                                                                                    \
    extern "C" __global__ void __launch_bounds__(THREADS, 1) name(const Pixel* __restrict__ frame, PARAMETERS) {       \
        search<packed>(frame, ARGUMENTS);                                                                              \
    }

KERNEL(search_uint8, unsigned char, false)
KERNEL(search_uint16, unsigned short, false)
KERNEL(search_float32, float, false)
#if SQUARES
KERNEL(packed_uint8, unsigned char, true)
KERNEL(packed_uint16, unsigned short, true)
#endif
