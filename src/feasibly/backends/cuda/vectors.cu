// Inner products of rows with a vector, summed in double. Block (b, r) fills partials[r, b].
extern "C" __global__ void inner_products(const real* rows, const real* vector, index_t size, double* partials) {
    const real* row = rows + blockIdx.y * size;
    double sum = 0;
    FOR_EACH_IN_GRID(i, size) { sum += row[i] * vector[i]; }
    sum = block_sum(sum);
    if (threadIdx.x == 0) partials[(index_t)blockIdx.y * gridDim.x + blockIdx.x] = sum;
}

// total += other, if there is one; then the squared norms of the total and of x.
extern "C" __global__ void add_up(real* total, const real* other, bool has_other, const real* x, index_t size,
                                  double* partials) {
    double squares = 0, own_squares = 0;
    FOR_EACH_IN_GRID(i, size) {
        if (has_other) total[i] += other[i];
        squares += total[i] * total[i];
        own_squares += x[i] * x[i];
    }
    leave(partials, 0, block_sum(squares));
    leave(partials, 1, block_sum(own_squares));
}

// x plus the factors times `count` rows and then d.
extern "C" __global__ void combine(const real* x, const real* d, const real* factors, const real* rows, index_t count,
                                   index_t size, real* result) {
    FOR_EACH_IN_GRID(i, size) {
        real step = factors[count] * d[i];
        for (index_t r = 0; r < count; ++r) {
            if (factors[r] != 0) step += factors[r] * rows[r * size + i];
        }
        result[i] = x[i] + step;
    }
}

extern "C" __global__ void store_pair(const real* x, const real* trial, const real* d, const real* new_d, index_t size,
                                      real* t, real* y) {
    FOR_EACH_IN_GRID(i, size) {
        t[i] = trial[i] - x[i];
        y[i] = d[i] - new_d[i];
    }
}

// Inner products of each row with t, d - new_d, d and new_d. Block (b, r) fills partials[r, :, b].
extern "C" __global__ void pair_products(const real* rows, const real* t, const real* d, const real* new_d,
                                         index_t size, double* partials) {
    const real* row = rows + blockIdx.y * size;
    double sums[4] = {0, 0, 0, 0};
    FOR_EACH_IN_GRID(i, size) {
        sums[0] += row[i] * t[i];
        sums[1] += row[i] * (d[i] - new_d[i]);
        sums[2] += row[i] * d[i];
        sums[3] += row[i] * new_d[i];
    }
    for (int k = 0; k < 4; ++k) leave(partials, 4 * (index_t)blockIdx.y + k, block_sum(sums[k]));
}
