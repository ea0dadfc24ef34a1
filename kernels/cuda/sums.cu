// The sums over pixels that the CPU needs after the search, for the refinement and for the flags.

constexpr float NORM = 23000, BLEND = 0.01f;  // kNorm and kBlend in kernels/cpu
// px^2. No limit of `max_misfit` in kernels/cpu/misfit.hpp is under this many times the bowl's flattest curvature.
constexpr float LEAST_MISFIT = WINDOW < 23 ? 0.4e-3f * WINDOW * WINDOW * WINDOW : 4.8f;

// As in kernels/cpu/interpolate.hpp. Here it only chooses which sums to take.
struct Conic {
    float a2, a3, a4, a5, a6;

    __device__ __forceinline__ Conic(const float* s, bool least_squares) {
        const auto row = [&](int i) { return least_squares ? (s[i] + s[3 + i] + s[6 + i]) / 3 : s[3 + i]; };
        const auto column = [&](int i) { return least_squares ? (s[i] + s[i + 1] + s[i + 2]) / 3 : s[i + 1]; };
        a2 = 0.5f * (row(2) - row(0));
        a3 = 0.5f * (row(2) + row(0)) - row(1);
        a4 = 0.5f * (column(6) - column(0));
        a5 = 0.5f * (column(6) + column(0)) - column(3);
        a6 = 0.25f * ((s[8] - s[6]) - (s[2] - s[0]));
    }
    __device__ __forceinline__ void minimum(bool has_cross_term, float& x, float& y) const {
        const float cross = has_cross_term ? a6 : 0;
        const float scale = 1 / (cross * cross - 4 * a3 * a5);
        x = (2 * a2 * a5 - a4 * cross) * scale;
        y = (2 * a3 * a4 - a2 * cross) * scale;
    }
};

// Whether the match leaves so much unexplained that the CPU may ask for its misfit.
__device__ __forceinline__ bool may_need_misfit(const float* values) {
    float d[9], x, y;
#pragma unroll
    for (int i = 0; i < 9; ++i) d[i] = IS_SDF ? values[i] : values[i] * values[i];
    const Conic bowl(d, false);
    bowl.minimum(true, x, y);
    const float residual = d[4] + 0.5f * (bowl.a2 * x + bowl.a4 * y);
    const float difference = bowl.a3 - bowl.a5;
    const float flattest = 0.5f * (bowl.a3 + bowl.a5 - sqrtf(difference * difference + bowl.a6 * bowl.a6));
    return flattest > 0 && residual > LEAST_MISFIT * flattest;
}

// kernels/cpu/misfit.hpp: the power that neighbouring pixels share once the terms are fitted at `shift`. It leaves what
// is not fitted in `window`.
__device__ __forceinline__ float misfit(float* window, int shift, PARAMETERS) {
    __shared__ float weights[TERMS];
    const float* corner = terms + shift / SPAN * CELL + shift % SPAN;
    const auto term_at = [&](int t, int i) { return corner[(t * CELL + i / WINDOW) * CELL + i % WINDOW]; };
    float products[TERMS] = {};
#pragma unroll 1
    for (int i = threadIdx.x; i < PIXELS; i += THREADS)
#pragma unroll
        for (int t = 0; t < TERMS; ++t) products[t] += window[i] * term_at(t, i);
    block_reduce(products, Add());
    if (threadIdx.x < TERMS) {
        double weight = 0;
#pragma unroll
        for (int t = 0; t < TERMS; ++t) weight += inverses[(shift * TERMS + threadIdx.x) * TERMS + t] * products[t];
        weights[threadIdx.x] = float(weight);
    }
    __syncthreads();
#pragma unroll 1
    for (int i = threadIdx.x; i < PIXELS; i += THREADS)
#pragma unroll 1
        for (int t = 0; t < TERMS; ++t) window[i] -= weights[t] * term_at(t, i);
    __syncthreads();
    float covariance[1] = {0};
#pragma unroll 1
    for (int i = threadIdx.x; i < PIXELS; i += THREADS) {
        if (i + WINDOW < PIXELS) covariance[0] += window[i] * window[i + WINDOW];
        if (i % WINDOW < WINDOW - 1) covariance[0] += window[i] * window[i + 1];
    }
    block_reduce(covariance, Add());
    return covariance[0] / (2 * (PIXELS - WINDOW));
}

// Columns `left` up to `right` and rows `top` up to `bottom`.
struct Rectangle {
    int left, right, top, bottom;

    // Gives `take` this thread's share of the `pixels` inside, less `pedestal`, each with its x and y.
    template <int PITCH, class Take>
    __device__ __forceinline__ void for_each(const float* pixels, float pedestal, Take take) const {
#pragma unroll 1
        for (int i = top * PITCH + threadIdx.x; i < bottom * PITCH; i += THREADS) {
            const int x = i % PITCH, y = i / PITCH;
            if (x >= left && x < right) take(pixels[i] - pedestal, x, y);
        }
    }
};

// kernels/cpu/patch.hpp for a rectangle of `pixels`, a square of side PITCH whose first pixel has the entry `entry` of
// `tables`. Thread 0 writes the products and the variance.
template <int PITCH>
__device__ __forceinline__ void fit(const float* pixels, Rectangle r, const float* __restrict__ tables, int entry,
                                    int options, float* to) {
    const float pedestal = pixels[PITCH / 2 * (PITCH + 1)];
    const float middle_x = (r.left + r.right - 1) / 2.0f, middle_y = (r.top + r.bottom - 1) / 2.0f;
    float moments[3] = {};
    r.for_each<PITCH>(pixels, pedestal, [&](float value, int x, int y) {
        moments[0] += value;
        moments[1] += value * (x - middle_x);
        moments[2] += value * (y - middle_y);
    });
    block_reduce(moments, Add());
    const float width = r.right - r.left, height = r.bottom - r.top;
    const float per_pixel = 1 / (width * height);
    const float sloped = options & PLANE ? 12 * per_pixel : 0;
    const Matching<float> plane{moments[0] * per_pixel, moments[1] * sloped / (width * width - 1),
                                moments[2] * sloped / (height * height - 1), 1};
    float products[DERIVATIVES + 1] = {};
    r.for_each<PITCH>(pixels, pedestal, [&](float value, int x, int y) {
        const float rest = plane(value, x - middle_x, y - middle_y);
#pragma unroll
        for (int t = 0; t < DERIVATIVES; ++t) products[t] += rest * tables[entry + (t * CELL + y) * CELL + x];
        products[DERIVATIVES] += rest * rest;
    });
    block_reduce(products, Add());
    if (threadIdx.x) return;
    const float to_norm = NORM / sqrtf(products[DERIVATIVES]);
#pragma unroll
    for (int t = 0; t < DERIVATIVES; ++t) to[t] = products[t] * to_norm;
    to[DERIVATIVES] = products[DERIVATIVES] * per_pixel;
}

// Along one axis: the nearest quarter pixel, and the weight of the next where the position is all but midway to it.
struct Nodes {
    int nearest, next;
    float next_weight;

    __device__ __forceinline__ explicit Nodes(float position) : nearest(int(position * PHASES + 0.5f)) {
        const float off = position * PHASES - nearest;
        next = off < 0 ? nearest - 1 : nearest + 1;
        next_weight = fmaxf((fabsf(off) - 0.5f) / BLEND + 0.5f, 0);
    }
};

// Fills a record for each node of kernels/cpu/refine.hpp, and returns how many there are.
__device__ __forceinline__ int fit_at_nodes(const float* window, int index, float* records, PARAMETERS) {
    float s[9], x, y;
#pragma unroll
    for (int i = 0; i < 9; ++i) s[i] = neighbourhood()[i] * (options & ADF2 ? neighbourhood()[i] : 1);
    Conic(s, options & LEAST_SQUARES).minimum(options & CROSS_TERM, x, y);
    x += index % SPAN;
    y += index / SPAN;
    if (!(x >= 0 && y >= 0 && x <= SPAN - 1 && y <= SPAN - 1)) return 0;
    const Nodes across(x), down(y);
    int count = 0;
#pragma unroll 1
    for (int k = 0; k < MAX_NODES; ++k) {
        const float weight_x = k % 2 ? across.next_weight : 1 - across.next_weight;
        const float weight = weight_x * (k / 2 ? down.next_weight : 1 - down.next_weight);
        if (!(weight > 0)) continue;
        const int node_x = k % 2 ? across.next : across.nearest, node_y = k / 2 ? down.next : down.nearest;
        const int phase = node_y % PHASES * PHASES + node_x % PHASES;
        const int entry = (phase * DERIVATIVES * CELL + node_y / PHASES) * CELL + node_x / PHASES;
        float* record = records + count++ * SUMS;
        if (threadIdx.x == 0) {
            record[NODE_X] = node_x;
            record[NODE_Y] = node_y;
            record[WEIGHT] = weight;
        }
        fit<WINDOW>(window, {0, WINDOW, 0, WINDOW}, phases, entry, options, record + ON_WINDOW);
        if (!CELLS) continue;
        const int *columns = extents + 2 * node_x, *rows = extents + 2 * node_y;
        fit<SIDE>(with_margin(), {columns[0], columns[1], rows[0], rows[1]}, phases + PHASE_TABLE,
                  entry - SEARCH * (CELL + 1), options, record + ON_SQUARE);
    }
    return count;
}

// Writes the sums of a matched `window` whose minimum is at `index`. The whole block takes every branch.
__device__ __forceinline__ void take_sums(float* window, int index, const Statistics& s, PARAMETERS) {
    __shared__ float records[MAX_NODES * SUMS];
    const bool is_inside = s.variance > 0 && neighbour(index, 4) == index;
    const int nodes = is_inside && options & REFINE ? fit_at_nodes(window, index, records, ARGUMENTS) : 0;
    const bool needs_misfit = is_inside && may_need_misfit(neighbourhood());
    const float covariance = needs_misfit ? misfit(window, index, ARGUMENTS) / s.variance : UNKNOWN;
    if (threadIdx.x == 0) {
        records[DETAIL] = s.detail;
        records[MISFIT] = covariance;
        records[NODES] = nodes;
    }
    __syncthreads();
    // Neighbouring threads write neighbouring words, so that a record crosses the bus in one piece.
    for (int i = threadIdx.x; i < (nodes ? nodes * SUMS : NODE_X); i += THREADS)
        sums[i / SUMS * subapertures * SUMS + i % SUMS] = records[i];
}
