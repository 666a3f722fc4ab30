// Shared by all kernels. The launcher defines `real`, as float or double, and BLOCK, a power of two.

// Every size and index is 64-bit: an image with channels, or a method's stored vectors, can pass 2^31 entries.
typedef long long index_t;

// The grid may be smaller than the range, which bounds the number of partial sums.
#define FOR_EACH_IN_GRID(i, count) \
    for (index_t i = (index_t)blockIdx.x * BLOCK + threadIdx.x; i < (count); i += (index_t)gridDim.x * BLOCK)

#define FOR_EACH_IN_BLOCK(i, count) for (index_t i = threadIdx.x; i < (count); i += BLOCK)

// Arrays that are indexed only by the counters of such loops can live in registers.
#ifdef __CUDACC__
#define UNROLLED _Pragma("unroll")
#else
#define UNROLLED
#endif

// Unlike fmax and fmin, these two let a NaN through, as the formulas do.
template <typename T>
__device__ T larger(T a, T b) {
    return a > b || a != a ? a : b;
}

template <typename T>
__device__ T smaller(T a, T b) {
    return a < b || a != a ? a : b;
}

template <typename T>
__device__ T magnitude(T a) {
    return a < 0 ? -a : a;
}

// Entry i of an array with a stride of 1, the one entry of an array with a stride of 0, or else the number given.
__device__ real pick(const real* values, index_t stride, double number, index_t i) {
    return stride < 0 ? (real)number : values[i * stride];
}

// All threads of a block must call it, and all get the result. Unlike atomics, a tree rounds alike in every run.
template <bool maximum>
__device__ double block_reduce(double value) {
    __shared__ double tree[BLOCK];
    tree[threadIdx.x] = value;
    __syncthreads();
    for (unsigned width = BLOCK / 2; width > 0; width /= 2) {
        if (threadIdx.x < width) {
            const double a = tree[threadIdx.x], b = tree[threadIdx.x + width];
            tree[threadIdx.x] = maximum ? larger(a, b) : a + b;
        }
        __syncthreads();
    }
    const double result = tree[0];
    __syncthreads();  // the next call overwrites the tree
    return result;
}

__device__ double block_sum(double value) { return block_reduce<false>(value); }

__device__ double block_max(double value) { return block_reduce<true>(value); }

// Row `row` of `partials` has an entry for each block.
__device__ void leave(double* partials, index_t row, double value) {
    if (threadIdx.x == 0) partials[row * gridDim.x + blockIdx.x] = value;
}
