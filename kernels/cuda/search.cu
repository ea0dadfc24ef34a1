// The whole-pixel minimum of every subaperture and its 3x3 neighbourhood, as a full search in double precision would
// find them, in one launch.
//
// A block takes one subaperture, and prepares its window once. As in kernels/cpu, sums over 4x4 pixels give a lower
// bound on the mismatch at every shift, and only the shifts that this does not rule out are computed, each by one warp.
// All of that is float32. Double precision only settles shifts that are closer than float32 can tell apart.
//
// Defined by the host: WINDOW, SEARCH, SQUARES (1 for SDF, 0 for ADF), THREADS, and REACH, the px around a window that
// are smoothed into it. Bare NVRTC has no headers.

constexpr int PIXELS = WINDOW * WINDOW, SPAN = 2 * SEARCH + 1, SHIFTS = SPAN * SPAN;
constexpr int SIDE = WINDOW + 2 * REACH, READ = SIDE * SIDE;  // of a window with that margin
constexpr int PATCH = 4, ACROSS = WINDOW / PATCH, PATCHES = ACROSS * ACROSS;
constexpr float MIDDLE = (WINDOW - 1) / 2.0f;
constexpr double FLAT = 1e-13, TIE = 1e-12;  // as in wfs_server.algorithms
constexpr int NORMALIZE = 1, PLANE = 2, CALIBRATED = 4;

// A float32 operation errs by up to 6e-8 of its result. A matched pixel has passed through fewer than 16 of them.
constexpr float PIXEL_ERROR = 1e-6f;
// A lane adds up to 128 terms, and five shuffles and a root follow. This is over twice what that can err by.
constexpr float SUM_ERROR = 2e-5f;
// With pixels that err by more than this part of their contrast, 2QI could be over 0.001 px out.
constexpr float MAX_ROUGHNESS = 3e-5f;
// A shift's number fits in the low bits of a bound, so that one minimum gives both.
constexpr unsigned INDEX_MASK = 2047, NONE = ~0u;
constexpr float UNKNOWN = 3e38f;  // the cost of a shift that has not been computed

// backends.cuda_tables: of a region's reference, algorithms.intensity.common_scale's level as the sum of two floats,
// one over its unit, the error of a pixel of `matched`, and the smoothing's weights.
enum { LEVEL_HIGH, LEVEL_LOW, PER_UNIT, REFERENCE_ERROR, TAPS, SCALES = TAPS + 2 * REACH + 1 };

// backends.interface.MINIMUM
struct Minimum {
    float values[9];
    float mean, variance, noise;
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

// In the order of the kernels' parameters, after the frame.
// clang-format off
#define PARAMETERS                                                                                                     \
    const int* __restrict__ origins,      /* [n][2]: x and y in the frame */                                           \
    int columns,                          /* pixels from one row of the frame to the next */                           \
    float full_scale,                     /* 0 counts no pixel as saturated */                                         \
    const float* __restrict__ dark,       /* [n][READ] */                                                              \
    const float* __restrict__ gain,       /* [n][READ] */                                                              \
    const int* __restrict__ first_repair, /* [n + 1]: each subaperture's rows in `repairs` */                          \
    const int* __restrict__ repairs,      /* [m][5]: a bad pixel, and the four whose mean stands in for it */          \
    const float* __restrict__ matched,    /* [regions][SHIFTS][PIXELS]: the reference at each shift, as matched */     \
    const double* __restrict__ exact,     /* [regions][SHIFTS][PIXELS]: the same */                                    \
    const float* __restrict__ patches,    /* [regions][PATCHES][SHIFTS]: the sums of `matched` over each patch */      \
    const float* __restrict__ scales,     /* [regions][SCALES] */                                                      \
    Minimum* minima,                      /* [n], in host memory */                                                    \
    int subapertures,                     /* the windows of each region, which follow each other in n */               \
    int options
// clang-format on
#define ARGUMENTS                                                                                             \
    origins, columns, full_scale, dark, gain, first_repair, repairs, matched, exact, patches, scales, minima, \
        subapertures, options

// Fills the READ pixels of `window` with calibrated counts, and returns this thread's count of saturated pixels. The
// frame may be in host memory, so each pixel is read once.
template <class Pixel>
__device__ __forceinline__ int load_pixels(float* window, const Pixel* frame, PARAMETERS) {
    const Pixel* corner = frame + origins[2 * blockIdx.x + 1] * columns + origins[2 * blockIdx.x];
    const auto raw = [&](int i) { return float(corner[i / SIDE * columns + i % SIDE]); };
    const auto saturates = [&](float value) { return int(full_scale > 0 && value >= full_scale); };
    const int first = blockIdx.x * READ;
    int saturated = 0;
    for (int i = threadIdx.x; i < READ; i += THREADS) {
        const float value = raw(i);
        saturated += saturates(value);
        // The intrinsic keeps the compiler from fusing what the other backends round twice.
        window[i] = options & CALIBRATED ? __fmul_rn(value - dark[first + i], gain[first + i]) : value;
    }
    __syncthreads();
    if (!(options & CALIBRATED)) return saturated;
    // A repair's sources are good pixels, which no other repair writes.
#pragma unroll 1
    for (int r = first_repair[blockIdx.x] + threadIdx.x; r < first_repair[blockIdx.x + 1]; r += THREADS) {
        const int* at = repairs + 5 * r;
        saturated -= saturates(raw(at[0]));
        window[at[0]] = ((window[at[1]] + window[at[2]]) + (window[at[3]] + window[at[4]])) * 0.25f;
    }
    __syncthreads();
    return saturated;
}

// Where a window and its margin wait to be smoothed.
__device__ __forceinline__ float* unsmoothed() {
    __shared__ float pixels[REACH ? READ : 1];
    return pixels;
}

// As `load_pixels`, for the window as it is matched. algorithms.smoothing.smooth
template <class Pixel>
__device__ __forceinline__ int load_window(float* window, const Pixel* frame, PARAMETERS) {
    const int saturated = load_pixels(REACH ? unsmoothed() : window, frame, ARGUMENTS);
#pragma unroll 1
    for (int i = threadIdx.x; REACH && i < PIXELS; i += THREADS) {
        const float* corner = unsmoothed() + i / WINDOW * SIDE + i % WINDOW;
        // About the middle pixel, so that float32 keeps a small contrast on a large mean.
        const float middle = corner[REACH * (SIDE + 1)];
        float sum = 0;
#pragma unroll 1
        for (int y = 0; y <= 2 * REACH; ++y) {
            float row = 0;
#pragma unroll
            for (int x = 0; x <= 2 * REACH; ++x) row += scales[TAPS + x] * (corner[y * SIDE + x] - middle);
            sum += scales[TAPS + y] * row;
        }
        window[i] = middle + sum;
    }
    if (REACH) __syncthreads();
    return saturated;
}

struct Statistics {
    float mean, variance, error;  // counts; in the units of the mismatch; of a matched pixel
    int saturated;
};

// algorithms.search.prepare. The result applies to pixels less the window's first, which keeps float32 exact enough.
template <class Real>
__device__ __forceinline__ Matching<Real> match(const float* window, Statistics& s, PARAMETERS) {
    const Real first = window[0];
    Real sums[2] = {0, Real(s.saturated)}, moments[2] = {0, 0};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) sums[0] += window[i] - first;
    block_reduce(sums, Add());
    if (options & PLANE) {
#pragma unroll 1
        for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
            moments[0] += (window[i] - first) * (i % WINDOW - MIDDLE);
            moments[1] += (window[i] - first) * (i / WINDOW - MIDDLE);
        }
        block_reduce(moments, Add());
    }
    constexpr Real PER_MOMENT = 12.0 / (double(PIXELS) * (PIXELS - 1)), PER_PIXEL = 1.0 / PIXELS;
    Matching<Real> m = {sums[0] / PIXELS, moments[0] * PER_MOMENT, moments[1] * PER_MOMENT, 1};
    Real squares[2] = {0, 0};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        const Real value = window[i] - first, rest = m(value, i % WINDOW - MIDDLE, i / WINDOW - MIDDLE);
        squares[0] += rest * PER_PIXEL * rest;
        squares[1] += value * PER_PIXEL * value;
    }
    block_reduce(squares, Add());
    const Real mean = first + m.level;
    const Real power = squares[0] > Real(FLAT) * (mean * mean + (squares[1] - m.level * m.level)) ? squares[0] : 0;
    m.gain = !(options & NORMALIZE) ? scales[PER_UNIT] : power > 0 ? 1 / sqrt(power) : 0;
    if (!(options & (NORMALIZE | PLANE))) m.level = (scales[LEVEL_HIGH] - first) + scales[LEVEL_LOW];
    s.mean = squares[1] - squares[1] == 0 ? float(mean) : __int_as_float(0x7fc00000);
    s.variance = float(power * m.gain * m.gain);
    s.error = PIXEL_ERROR * float((sqrt(squares[1]) + fabs(m.level)) * m.gain);
    s.saturated = int(sums[1]);
    return m;
}

// algorithms.noise.white_variance of a window whose rows lie SIDE apart.
__device__ __forceinline__ float white_variance(const float* window) {
    constexpr int COLUMNS = WINDOW - 2, STRIDE = 3, ROWS = (WINDOW - 7) / STRIDE + 1, GAIN = 6 * 924;
    float sum[1] = {0};
#pragma unroll 1
    for (int i = threadIdx.x; i < ROWS * COLUMNS; i += THREADS) {
        const auto bend = [&](int row) {
            const float* at = window + (i / COLUMNS * STRIDE + row) * SIDE + i % COLUMNS;
            return at[0] - 2 * at[1] + at[2];
        };
        const float finest = (bend(0) + bend(6)) - 6 * (bend(1) + bend(5)) + 15 * (bend(2) + bend(4)) - 20 * bend(3);
        sum[0] += finest * finest;
    }
    block_reduce(sum, Add());
    return sum[0] * (1.0f / (GAIN * ROWS * COLUMNS));
}

template <class Real>
__device__ __forceinline__ Real term(Real difference) {
    return SQUARES ? difference * difference : fabs(difference);
}

// The greatest computed mismatch that can belong to the true minimum, given the `least` and the pixels' `error`.
// The root of an SDF and an ADF are both distances, so errors add to them.
__device__ __forceinline__ float within_reach(float least, float error) {
    const float reach = (SQUARES ? sqrtf(least) : least) * (1 + SUM_ERROR) + 2 * error;
    return SQUARES ? reach * reach : reach;
}

// Fills `bounds`, and returns the shift with the least. By Cauchy-Schwarz for SDF, and by the triangle inequality for
// ADF, the mismatch of the patches' sums is at most that of their pixels.
__device__ __forceinline__ int bound_all(const float* window, const float* __restrict__ patches, float* bounds) {
    __shared__ float sums[PATCHES];
    for (int p = threadIdx.x; p < PATCHES; p += THREADS) {
        const float* corner = window + (p / ACROSS * WINDOW + p % ACROSS) * PATCH;
        float sum = 0;
#pragma unroll
        for (int i = 0; i < PATCH * PATCH; ++i) sum += corner[i / PATCH * WINDOW + i % PATCH];
        sums[p] = sum;
    }
    __syncthreads();
    unsigned lowest[1] = {NONE};
#pragma unroll 1
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) {
        float bound = 0;
#pragma unroll 36
        for (int p = 0; p < PATCHES; ++p) bound += term(sums[p] - patches[p * SHIFTS + k]);
        bounds[k] = bound *= 1.0f / (SQUARES ? PATCH * PATCH * PIXELS : PIXELS);
        // Floats from 0 up order as their bits do.
        lowest[0] = Least()(lowest[0], (__float_as_uint(bound) & ~INDEX_MASK) | k);
    }
    block_reduce(lowest, Least());
    return lowest[0] & INDEX_MASK;
}

// The mismatch per pixel at one shift, by one warp.
__device__ __forceinline__ float mismatch(const float* window, const float* __restrict__ matched, int shift) {
    const int lane = threadIdx.x % 32;
    const float *live = window + lane, *reference = matched + shift * PIXELS + lane;
    float sum = 0;
#pragma unroll 18
    for (int i = 0; i < PIXELS / 32 * 32; i += 32) sum += term(live[i] - reference[i]);
    if (lane < PIXELS % 32) sum += term(live[PIXELS / 32 * 32] - reference[PIXELS / 32 * 32]);
    return fminf(warp_reduce(sum, Add()) * (1.0f / PIXELS), UNKNOWN / 2);
}

// One of the 3x3 shifts around `shift`, or around the nearest shift that has all eight neighbours.
__device__ __forceinline__ int neighbour(int shift, int which) {
    const int row = min(max(shift / SPAN, 1), SPAN - 2), column = min(max(shift % SPAN, 1), SPAN - 2);
    return (row + which / 3 - 1) * SPAN + column + which % 3 - 1;
}

// Computes what is not yet known of the 3x3 shifts around `shift`.
__device__ __forceinline__ void surround(const float* window, const float* __restrict__ matched, float* costs,
                                         int shift) {
#pragma unroll 1
    for (int which = threadIdx.x / 32; which < 9; which += WARPS) {
        const int k = neighbour(shift, which);
        if (costs[k] != UNKNOWN) continue;
        const float cost = mismatch(window, matched, k);
        if (threadIdx.x % 32 == 0) costs[k] = cost;
    }
    __syncthreads();
}

// Computes every shift whose bound is at most `limit`. Neighbouring shifts go to different warps.
__device__ __forceinline__ void compute_rivals(const float* window, const float* __restrict__ matched, float* costs,
                                               const float* bounds, float limit) {
#pragma unroll 1
    for (int first = 0; first < SHIFTS; first += THREADS) {
        const int k = first + threadIdx.x % 32 * WARPS + threadIdx.x / 32;
        unsigned mine = k < SHIFTS && !(bounds[k] > limit) && costs[k] == UNKNOWN ? k : NONE;
        for (unsigned next; (next = warp_reduce(mine, Least())) != NONE;) {
            const float cost = mismatch(window, matched, next);
            if (mine == next) costs[k] = cost, mine = NONE;
        }
    }
    __syncthreads();
}

// The definition, in double precision, by the whole block. Consumer cards do this at 1/64 of their rate.
__device__ __forceinline__ double exact_mismatch(const float* window, const Matching<double>& live,
                                                 const double* __restrict__ exact, int shift) {
    double sum[1] = {0};
#pragma unroll 1
    for (int i = threadIdx.x; i < PIXELS; i += THREADS)
        sum[0] += term(live(double(window[i]) - window[0], i % WINDOW - MIDDLE, i / WINDOW - MIDDLE) -
                       exact[shift * PIXELS + i]);
    block_reduce(sum, Add());
    return sum[0] / PIXELS;
}

// Returns the true minimum among the shifts that cost `limit` or less, and writes its neighbourhood.
template <class Pixel>
__device__ __forceinline__ int settle(float* window, const float* costs, float limit, Statistics& s, const Pixel* frame,
                                      PARAMETERS) {
    s.saturated = load_window(window, frame, ARGUMENTS);
    const Matching<double> live = match<double>(window, s, ARGUMENTS);
    double lowest = 1e300;
    int index = 0;
    // Backward, so that of shifts that tie the first in row order is the one kept.
#pragma unroll 1
    for (int k = SHIFTS - 1; k >= 0; --k) {
        if (!(costs[k] <= limit)) continue;
        const double value = exact_mismatch(window, live, exact, k);
        lowest = fmin(lowest, value);
        if (value <= lowest + TIE * (lowest + 1)) index = k;
    }
#pragma unroll 1
    for (int i = 0; i < 9; ++i) {
        const double value = exact_mismatch(window, live, exact, neighbour(index, i));
        if (threadIdx.x == 0) minima[blockIdx.x].values[i] = float(value);
    }
    return index;
}

// Returns the minimum of a window that has contrast, and writes its neighbourhood. The whole block takes every branch.
template <class Pixel>
__device__ __forceinline__ int find_minimum(float* window, Statistics& s, const Pixel* frame, PARAMETERS) {
    __shared__ float bounds[SHIFTS], costs[SHIFTS];
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) costs[k] = UNKNOWN;
    const int guess = bound_all(window, patches, bounds);
    surround(window, matched, costs, guess);
    float least[1] = {UNKNOWN};
#pragma unroll
    for (int which = 0; which < 9; ++which) least[0] = fminf(least[0], costs[neighbour(guess, which)]);
    __syncthreads();
    // A bound has the pixels' error too, and that of its own sums.
    const float error = s.error + scales[REFERENCE_ERROR];
    compute_rivals(window, matched, costs, bounds, within_reach(within_reach(least[0], error), 2 * error));

    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) least[0] = fminf(least[0], costs[k]);
    block_reduce(least, Least());
    const float limit = within_reach(least[0], error);
    // How many are that close, above the sum of their numbers, which is the minimum's if it stands alone.
    constexpr int COUNT = 20;
    unsigned close[1] = {0};
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) close[0] += costs[k] <= limit ? (1u << COUNT) + k : 0;
    block_reduce(close, Add());
    __syncthreads();
    if (close[0] >> COUNT != 1 || error > MAX_ROUGHNESS * sqrtf(s.variance))
        return settle(window, costs, limit, s, frame, ARGUMENTS);

    const int index = close[0] & INDEX_MASK;
    if (index != guess) surround(window, matched, costs, index);
    if (threadIdx.x < 9) minima[blockIdx.x].values[threadIdx.x] = costs[neighbour(index, threadIdx.x)];
    return index;
}

template <class Pixel>
__device__ __forceinline__ void search(const Pixel* frame, PARAMETERS) {
    __shared__ float window[PIXELS];
    const long long region = blockIdx.x / subapertures;
    matched += region * SHIFTS * PIXELS;
    exact += region * SHIFTS * PIXELS;
    patches += region * PATCHES * SHIFTS;
    scales += region * SCALES;
    Statistics s;
    s.saturated = load_window(window, frame, ARGUMENTS);
    const float first = window[0];
    const Matching<float> live = match<float>(window, s, ARGUMENTS);
    __syncthreads();
    for (int i = threadIdx.x; i < PIXELS; i += THREADS)
        window[i] = live(window[i] - first, i % WINDOW - MIDDLE, i / WINDOW - MIDDLE);
    __syncthreads();

    const float noise =
        REACH ? white_variance(unsmoothed() + REACH * (SIDE + 1)) * live.gain * live.gain : white_variance(window);
    int index = 0;
    if (s.variance > 0)
        index = find_minimum(window, s, frame, ARGUMENTS);
    else if (threadIdx.x < 9)
        minima[blockIdx.x].values[threadIdx.x] = 0;
    if (threadIdx.x == 0) {
        Minimum& result = minima[blockIdx.x];
        result.mean = s.mean;
        result.variance = s.variance;
        result.noise = noise;
        result.saturated = s.saturated;
        result.index = index;
    }
}

#define KERNEL(name, Pixel)                                                                                      \
    extern "C" __global__ void __launch_bounds__(THREADS, 1) name(const Pixel* __restrict__ frame, PARAMETERS) { \
        search(frame, ARGUMENTS);                                                                                \
    }

KERNEL(search_uint8, unsigned char)
KERNEL(search_uint16, unsigned short)
KERNEL(search_float32, float)
