// One slab a row. `weight_stride` is 0 if all rows share one weight.
extern "C" __global__ void slab_update(const real* values, const real* lower, const real* upper,
                                       const real* inverse_norms, const real* weights, index_t weight_stride,
                                       index_t size, real* pulls, double* sums, double* peaks) {
    double sum = 0;
    real peak = 0;
    FOR_EACH_IN_GRID(i, size) {
        const real value = values[i], inverse = inverse_norms[i], weight = weights[i * weight_stride];
        const real distance = (smaller(larger(value, lower[i]), upper[i]) - value) * inverse;
        pulls[i] = weight * distance * inverse;
        sum += weight * (distance * distance);
        peak = larger(peak, magnitude(distance));
    }
    sum = block_sum(sum);
    const double block_peak = block_max(peak);
    if (threadIdx.x == 0) {
        sums[blockIdx.x] = sum;
        peaks[blockIdx.x] = block_peak;
    }
}

// Project x onto the slabs of a CSR matrix's rows in `order`, skipping -1. Each turn needs the one before, so one
// block does all, and its threads share a row. A row's columns must be distinct.
extern "C" __global__ void sparse_sweep(const real* entries, const int* columns, const int* starts, const real* lower,
                                        const real* upper, const real* inverse_norms, const index_t* order,
                                        index_t turns, double relaxation, bool reflect, real* x, bool* moved) {
    for (index_t turn = 0; turn < turns; ++turn) {
        const index_t row = order[turn];
        if (row < 0) continue;
        const index_t first = starts[row], length = starts[row + 1] - first;
        double value = 0;
        FOR_EACH_IN_BLOCK(k, length) { value += entries[first + k] * x[columns[first + k]]; }
        value = block_sum(value);

        const double low = lower[row], high = upper[row], inverse = inverse_norms[row];
        double gap = smaller(larger(value, low), high) - value;
        if (reflect) gap += (gap < 0 ? -1 : 1) * smaller(magnitude(gap), (high - low) / 2);
        const real push = relaxation * gap * inverse * inverse;
        FOR_EACH_IN_BLOCK(k, length) { x[columns[first + k]] += push * entries[first + k]; }
        if (threadIdx.x == 0) moved[turn] = push != 0;
        __syncthreads();
    }
}
