// The whole-pixel minimum of a window and its 3x3 neighbourhood, as a full search in double precision would find them.
//
// As in kernels/cpu, sums over 4x4 pixels give a lower bound on the mismatch at every shift, and only the shifts that
// this does not rule out are computed, each by one warp. All of that is float32. Double precision only settles shifts
// that are closer than float32 can tell apart.

// A lane adds up to 128 terms, and five shuffles and a root follow. This is over twice what that can err by.
constexpr float SUM_ERROR = 2e-5f;
// With pixels that err by more than this fraction of their contrast, 2QI could be over 0.001 px out.
constexpr float MAX_RELATIVE_ERROR = 3e-5f;
// A shift's number fits in the low bits of a bound, so that one minimum gives both.
constexpr unsigned INDEX_MASK = 2047, NONE = ~0u;
constexpr float UNKNOWN = 3e38f;  // the cost of a shift that has not been computed

// The mismatch per pixel around the minimum, by row.
__device__ __forceinline__ float* neighbourhood() {
    __shared__ float values[9];
    return values;
}

template <class Real>
__device__ __forceinline__ Real term(Real difference) {
    return IS_SDF ? difference * difference : fabs(difference);
}

// The greatest computed mismatch that can belong to the true minimum, given the `least` and the pixels' `error`.
// The root of an SDF and an ADF are both distances, so errors add to them.
__device__ __forceinline__ float cost_limit(float least, float error) {
    const float distance = (IS_SDF ? sqrtf(least) : least) * (1 + SUM_ERROR) + 2 * error;
    return IS_SDF ? distance * distance : distance;
}

// Fills `bounds`, and returns the shift with the least. By Cauchy-Schwarz for SDF, and by the triangle inequality for
// ADF, the mismatch of the 4x4 bins is at most that of their pixels.
__device__ __forceinline__ int bound_all(const float* window, const float* __restrict__ binned, float* bounds) {
    __shared__ float sums[BINS];
    for (int p = threadIdx.x; p < BINS; p += THREADS) {
        const float* corner = window + (p / ACROSS * WINDOW + p % ACROSS) * BIN;
        float sum = 0;
#pragma unroll
        for (int i = 0; i < BIN * BIN; ++i) sum += corner[i / BIN * WINDOW + i % BIN];
        sums[p] = sum;
    }
    __syncthreads();
    unsigned lowest[1] = {NONE};
#pragma unroll 1
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) {
        float bound = 0;
#pragma unroll 36
        for (int p = 0; p < BINS; ++p) bound += term(sums[p] - binned[p * SHIFTS + k]);
        bounds[k] = bound *= 1.0f / (IS_SDF ? BIN * BIN * PIXELS : PIXELS);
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
    const int row = min(max(shift / SPAN, 1), SPAN - 2);
    const int column = min(max(shift % SPAN, 1), SPAN - 2);
    return (row + which / 3 - 1) * SPAN + column + which % 3 - 1;
}

// Computes what is not yet known of the 3x3 shifts around `shift`.
__device__ __forceinline__ void evaluate_neighbours(const float* window, const float* __restrict__ matched,
                                                    float* costs, int shift) {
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
__device__ __forceinline__ void evaluate_candidates(const float* window, const float* __restrict__ matched,
                                                    float* costs, const float* bounds, float limit) {
#pragma unroll 1
    for (int first = 0; first < SHIFTS; first += THREADS) {
        const int k = first + threadIdx.x % 32 * WARPS + threadIdx.x / 32;
        unsigned mine = k < SHIFTS && !(bounds[k] > limit) && costs[k] == UNKNOWN ? k : NONE;
        for (unsigned next; (next = warp_reduce(mine, Least())) != NONE;) {
            const float cost = mismatch(window, matched, next);
            if (mine != next) continue;
            costs[k] = cost;
            mine = NONE;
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
__device__ __forceinline__ int find_exact_minimum(float* window, const float* costs, float limit, Statistics& s,
                                                  const Pixel* frame, PARAMETERS) {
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
        if (threadIdx.x == 0) neighbourhood()[i] = float(value);
    }
    apply(live, window);
    return index;
}

// Returns the minimum of a window that has contrast, and writes its neighbourhood. The whole block takes every branch.
template <class Pixel>
__device__ __forceinline__ int find_minimum(float* window, Statistics& s, const Pixel* frame, PARAMETERS) {
    __shared__ float bounds[SHIFTS], costs[SHIFTS];
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) costs[k] = UNKNOWN;
    const int guess = bound_all(window, binned, bounds);
    evaluate_neighbours(window, matched, costs, guess);
    float least[1] = {UNKNOWN};
#pragma unroll
    for (int which = 0; which < 9; ++which) least[0] = fminf(least[0], costs[neighbour(guess, which)]);
    __syncthreads();
    // A bound has the pixels' error too, and that of its own sums.
    const float error = s.error + scales[REFERENCE_ERROR];
    evaluate_candidates(window, matched, costs, bounds, cost_limit(cost_limit(least[0], error), 2 * error));

    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) least[0] = fminf(least[0], costs[k]);
    block_reduce(least, Least());
    const float limit = cost_limit(least[0], error);
    // How many are that close, above the sum of their numbers, which is the minimum's if it stands alone.
    constexpr int COUNT = 20;
    unsigned close[1] = {0};
    for (int k = threadIdx.x; k < SHIFTS; k += THREADS) close[0] += costs[k] <= limit ? (1u << COUNT) + k : 0;
    block_reduce(close, Add());
    __syncthreads();
    if (close[0] >> COUNT != 1 || error > MAX_RELATIVE_ERROR * sqrtf(s.variance))
        return find_exact_minimum(window, costs, limit, s, frame, ARGUMENTS);

    const int index = close[0] & INDEX_MASK;
    if (index != guess) evaluate_neighbours(window, matched, costs, index);
    if (threadIdx.x < 9) neighbourhood()[threadIdx.x] = costs[neighbour(index, threadIdx.x)];
    return index;
}
