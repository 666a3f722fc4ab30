// One slab a row. The partial results are s and the largest distance with the stretch, then both without it.
extern "C" __global__ void slab_update(const real* values, const real* lower, const real* upper,
                                       const real* inverse_norms, const real* weights, index_t weight_stride,
                                       double one_weight, const real* stretches, index_t stretch_stride,
                                       double one_stretch, index_t size, real* pulls, double* partials) {
    double sum = 0, plain_sum = 0;
    real peak = 0, plain_peak = 0;
    FOR_EACH_IN_GRID(i, size) {
        const real value = values[i], weight = pick(weights, weight_stride, one_weight, i);
        const real miss = smaller(larger(value, lower[i]), upper[i]) - value;
        const real inverse = inverse_norms[i] * pick(stretches, stretch_stride, one_stretch, i);
        const real distance = miss * inverse, plain = miss * inverse_norms[i];
        pulls[i] = weight * distance * inverse;
        sum += weight * (distance * distance);
        plain_sum += weight * (plain * plain);
        peak = larger(peak, magnitude(distance));
        plain_peak = larger(plain_peak, magnitude(plain));
    }
    leave(partials, 0, block_sum(sum));
    leave(partials, 1, block_max(peak));
    leave(partials, 2, block_sum(plain_sum));
    leave(partials, 3, block_max(plain_peak));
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
