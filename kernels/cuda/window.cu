// From the frame to one calibrated, matched window in shared memory.

// A float32 operation errs by up to 6e-8 of its result. A matched pixel has passed through fewer than 16 of them.
constexpr float PIXEL_ERROR = 1e-6f;
// A thread asks for so many pixels before it waits for the first, which may have to cross the bus.
constexpr int LOADS = READ > 16 * THREADS ? 16 : (READ + THREADS - 1) / THREADS;

// Takes a pixel to the units of the mismatch.
template <class Real>
struct Matching {
    Real level, slope_x, slope_y, gain;

    __device__ __forceinline__ Real operator()(Real value, Real x, Real y) const {
        return (value - level - slope_x * x - slope_y * y) * gain;
    }
};

// Where a window lies with its margin.
__device__ __forceinline__ float* with_margin() {
    __shared__ float pixels[MARGIN ? READ : 1];
    return pixels;
}

// Whether pixel `i` of what is read can flag the window. Those that only the refinement fits cannot.
__device__ __forceinline__ bool can_flag(int i) {
    return !CELLS || (unsigned(i / SIDE - MARGIN) < WINDOW && unsigned(i % SIDE - MARGIN) < WINDOW);
}

// The pixels of one subaperture in the frame.
template <class Pixel>
struct Raw {
    const Pixel* corner;
    int columns;
    float full_scale;

    __device__ __forceinline__ float operator[](int i) const { return float(corner[i / SIDE * columns + i % SIDE]); }
    __device__ __forceinline__ bool saturates(float value) const { return full_scale > 0 && value >= full_scale; }
};

// Repairs the pixels of the rows `range[0]` up to `range[1]`. A repair's sources are good pixels, which no other
// writes.
template <class Each>
__device__ __forceinline__ void repair(float* pixels, const int* range, const int* __restrict__ repairs, Each each) {
#pragma unroll 1
    for (int r = range[0] + threadIdx.x; r < range[1]; r += THREADS) {
        const int* at = repairs + 5 * r;
        each(at[0]);
        pixels[at[0]] = ((pixels[at[1]] + pixels[at[2]]) + (pixels[at[3]] + pixels[at[4]])) * 0.25f;
    }
    __syncthreads();
}

// Makes a NaN of each saturated pixel of this thread around the window, so that no square which holds one is fitted.
template <class Pixel>
__device__ __forceinline__ void mask_saturated(float* pixels, const Raw<Pixel>& raw, PARAMETERS) {
#pragma unroll 1
    for (int i = threadIdx.x; i < READ; i += THREADS) {
        bool is_masked = !can_flag(i) && raw.saturates(raw[i]);
        if (is_masked && options & CALIBRATED) {
#pragma unroll 1
            for (int r = first_repair[2 * blockIdx.x]; r < first_repair[2 * blockIdx.x + 1]; ++r)
                is_masked &= repairs[5 * r] != i;
        }
        if (is_masked) pixels[i] = __int_as_float(0x7fc00000);
    }
}

// Fills the READ `pixels` with calibrated counts, and returns this thread's count of those that flag saturation.
template <class Pixel>
__device__ __forceinline__ int load_pixels(float* pixels, const Pixel* frame, PARAMETERS) {
    const Raw<Pixel> raw{frame + origins[2 * blockIdx.x + 1] * columns + origins[2 * blockIdx.x], columns, full_scale};
    const int first = blockIdx.x * READ;
    int saturated = 0, in_the_margin = 0;
#pragma unroll 1
    for (int start = threadIdx.x; start < READ; start += LOADS * THREADS) {
        float values[LOADS];
#pragma unroll
        for (int k = 0; k < LOADS; ++k) values[k] = raw[min(start + k * THREADS, READ - 1)];
#pragma unroll
        for (int k = 0; k < LOADS; ++k) {
            const int i = start + k * THREADS;
            if (i >= READ) break;
            if (raw.saturates(values[k])) {
                saturated += can_flag(i);
                in_the_margin += !can_flag(i);
            }
            // The intrinsic keeps the compiler from fusing what the other backends round twice.
            pixels[i] = options & CALIBRATED ? __fmul_rn(values[k] - dark[first + i], gain[first + i]) : values[k];
        }
    }
    __syncthreads();
    const auto uncount_saturated = [&](int i) { saturated -= can_flag(i) && raw.saturates(raw[i]); };
    if (options & CALIBRATED) repair(pixels, first_repair + 2 * blockIdx.x, repairs, uncount_saturated);
    if (in_the_margin) mask_saturated(pixels, raw, ARGUMENTS);
    return saturated;
}

// algorithms.smoothing.smooth of the pixel at `corner`, plus the margin.
__device__ __forceinline__ float smoothed(const float* corner, const float* __restrict__ scales) {
    // About the middle pixel, so that float32 keeps a small contrast on a large mean.
    const float middle = corner[RADIUS * (SIDE + 1)];
    float sum = 0;
#pragma unroll 1
    for (int y = 0; y <= 2 * RADIUS; ++y) {
        float row = 0;
#pragma unroll
        for (int x = 0; x <= 2 * RADIUS; ++x) row += scales[TAPS + x] * (corner[y * SIDE + x] - middle);
        sum += scales[TAPS + y] * row;
    }
    return middle + sum;
}

// As `load_pixels`, for the window as it is matched.
template <class Pixel>
__device__ __forceinline__ int load_window(float* window, const Pixel* frame, PARAMETERS) {
    const int saturated = load_pixels(MARGIN ? with_margin() : window, frame, ARGUMENTS);
#pragma unroll 1
    for (int i = threadIdx.x; MARGIN && i < PIXELS; i += THREADS) {
        const float* corner = with_margin() + i / WINDOW * SIDE + i % WINDOW;
        window[i] = CELLS ? corner[MARGIN * (SIDE + 1)] : smoothed(corner, scales);
    }
    if (MARGIN) __syncthreads();
    // The search must not depend on the pixels around the window, so it has repairs of its own.
    if (CELLS && options & CALIBRATED) repair(window, first_repair + 2 * blockIdx.x + 1, repairs, [](int) {});
    return saturated;
}

struct Statistics {
    float mean, detail;     // counts, and counts^2 about what the matching removes
    float variance, error;  // in the units of the mismatch; of a matched pixel
    int saturated;
};

// algorithms.search.prepare. The result applies to pixels less the window's first, which keeps float32 exact enough.
template <class Real>
__device__ __forceinline__ Matching<Real> match(const float* window, Statistics& s, PARAMETERS) {
    const Real first = window[0];
    Real totals[2] = {0, Real(s.saturated)}, moments[2] = {0, 0};
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) totals[0] += window[i] - first;
    block_reduce(totals, Add());
    if (options & PLANE) {
#pragma unroll 1
        for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
            moments[0] += (window[i] - first) * (i % WINDOW - MIDDLE);
            moments[1] += (window[i] - first) * (i / WINDOW - MIDDLE);
        }
        block_reduce(moments, Add());
    }
    constexpr Real PER_MOMENT = 12.0 / (double(PIXELS) * (PIXELS - 1)), PER_PIXEL = 1.0 / PIXELS;
    Matching<Real> m = {totals[0] / PIXELS, moments[0] * PER_MOMENT, moments[1] * PER_MOMENT, 1};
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
    s.detail = float(power);
    s.variance = float(power * m.gain * m.gain);
    s.error = PIXEL_ERROR * float((sqrt(squares[1]) + fabs(m.level)) * m.gain);
    s.saturated = int(totals[1]);
    return m;
}

// Takes the window from counts to the units of the mismatch.
template <class Real>
__device__ __forceinline__ void apply(const Matching<Real>& matching, float* window) {
    const Real first = window[0];
    __syncthreads();
    for (int i = threadIdx.x; i < PIXELS; i += THREADS)
        window[i] = float(matching(window[i] - first, i % WINDOW - MIDDLE, i / WINDOW - MIDDLE));
    __syncthreads();
}

// algorithms.noise.white_variance of a window whose rows lie PITCH apart.
template <int PITCH>
__device__ __forceinline__ float white_variance(const float* window) {
    constexpr int COLUMNS = WINDOW - 2, STRIDE = 3, ROWS = (WINDOW - 7) / STRIDE + 1, GAIN = 6 * 924;
    float sum[1] = {0};
#pragma unroll 1
    for (int i = threadIdx.x; i < ROWS * COLUMNS; i += THREADS) {
        const auto second_difference = [&](int row) {
            const float* at = window + (i / COLUMNS * STRIDE + row) * PITCH + i % COLUMNS;
            return at[0] - 2 * at[1] + at[2];
        };
        const float finest = (second_difference(0) + second_difference(6)) -
                             6 * (second_difference(1) + second_difference(5)) +
                             15 * (second_difference(2) + second_difference(4)) - 20 * second_difference(3);
        sum[0] += finest * finest;
    }
    block_reduce(sum, Add());
    return sum[0] * (1.0f / (GAIN * ROWS * COLUMNS));
}
