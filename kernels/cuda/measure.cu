// All the work on a frame's pixels, in one launch. A block takes one subaperture.

template <class Pixel>
__device__ __forceinline__ void measure(const Pixel* frame, PARAMETERS) {
    __shared__ float window[PIXELS];
    const long long region = blockIdx.x / subapertures;
    matched += region * SHIFTS * PIXELS;
    exact += region * SHIFTS * PIXELS;
    binned += region * BINS * SHIFTS;
    scales += region * SCALES;
    if (options & REFINE) phases += region * (1 + CELLS) * PHASE_TABLE;
    if (CELLS) extents += region * SPAN * PHASES * 2;
    terms += region * TERMS * CELL * CELL;
    inverses += region * SHIFTS * TERMS * TERMS;
    sums += (region * (MAX_NODES - 1) * subapertures + blockIdx.x) * SUMS;

    Statistics s;
    s.saturated = load_window(window, frame, ARGUMENTS);
    const Matching<float> live = match<float>(window, s, ARGUMENTS);
    apply(live, window);
    const float noise = RADIUS ? white_variance<SIDE>(with_margin() + RADIUS * (SIDE + 1)) * live.gain * live.gain
                               : white_variance<WINDOW>(window);
    const bool has_contrast = s.variance > 0;
    const int index = has_contrast ? find_minimum(window, s, frame, ARGUMENTS) : 0;
    __syncthreads();
    take_sums(window, index, s, ARGUMENTS);

    Minimum& result = minima[blockIdx.x];
    if (threadIdx.x < 9) result.values[threadIdx.x] = has_contrast ? neighbourhood()[threadIdx.x] : 0;
    if (threadIdx.x == 0) {
        result.mean = s.mean;
        result.variance = s.variance;
        result.noise = noise;
        result.saturated = s.saturated;
        result.index = index;
    }
}

#define KERNEL(name, Pixel)                                                                                      \
    extern "C" __global__ void __launch_bounds__(THREADS, 1) name(const Pixel* __restrict__ frame, PARAMETERS) { \
        measure(frame, ARGUMENTS);                                                                               \
    }

KERNEL(search_uint8, unsigned char)
KERNEL(search_uint16, unsigned short)
KERNEL(search_float32, float)
