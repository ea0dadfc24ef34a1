// Sums and minima over a warp and over a block of THREADS.

constexpr int WARPS = THREADS / 32;
static_assert(THREADS % 32 == 0, "a block is whole warps");

struct Add {
    template <class T>
    __device__ __forceinline__ T operator()(T a, T b) const {
        return a + b;
    }
};

struct Least {
    template <class T>
    __device__ __forceinline__ T operator()(T a, T b) const {
        return b < a ? b : a;
    }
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
        values[i] = warp_reduce(values[i], combine);
        if (WARPS > 1 && threadIdx.x % 32 == 0) partial[i][threadIdx.x / 32] = values[i];
    }
    if (WARPS == 1) return;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < COUNT; ++i) {
        values[i] = partial[i][0];
#pragma unroll
        for (int warp = 1; warp < WARPS; ++warp) values[i] = combine(values[i], partial[i][warp]);
    }
    __syncthreads();
}
