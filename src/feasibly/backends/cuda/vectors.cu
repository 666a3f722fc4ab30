// Inner products of rows with a vector, summed in double. Block (b, r) fills partials[r, b].
extern "C" __global__ void inner_products(const real* rows, const real* vector, index_t size, double* partials) {
    const real* row = rows + blockIdx.y * size;
    double sum = 0;
    FOR_EACH_IN_GRID(i, size) { sum += row[i] * vector[i]; }
    sum = block_sum(sum);
    if (threadIdx.x == 0) partials[(index_t)blockIdx.y * gridDim.x + blockIdx.x] = sum;
}
