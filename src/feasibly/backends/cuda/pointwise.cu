// A box's share. The partial results are the squared distance without the stretch and with it.
extern "C" __global__ void box_share(const real* x, const real* lows, index_t low_stride, double one_low,
                                     const real* highs, index_t high_stride, double one_high, const real* stretches,
                                     index_t stretch_stride, double one_stretch, double weight, index_t size, real* d,
                                     double* partials) {
    double squares = 0, stretched = 0;
    FOR_EACH_IN_GRID(i, size) {
        const real low = pick(lows, low_stride, one_low, i), high = pick(highs, high_stride, one_high, i);
        const real gap = smaller(larger(x[i], low), high) - x[i];
        const real stretch = pick(stretches, stretch_stride, one_stretch, i);
        d[i] = (real)weight * (gap * stretch) * stretch;
        squares += gap * gap;
        stretched += (gap * stretch) * (gap * stretch);
    }
    leave(partials, 0, block_sum(squares));
    leave(partials, 1, block_sum(stretched));
}

// A ball's share takes two launches, as its factor needs the whole length.
extern "C" __global__ void ball_offset(const real* x, const real* center, index_t size, real* d, double* partials) {
    double squares = 0;
    FOR_EACH_IN_GRID(i, size) {
        d[i] = center[i] - x[i];
        squares += d[i] * d[i];
    }
    leave(partials, 0, block_sum(squares));
}

extern "C" __global__ void ball_pull(const double* partials, double radius, double weight, index_t size, real* d) {
    double squares = 0;
    FOR_EACH_IN_BLOCK(b, gridDim.x) { squares += partials[b]; }
    const double length = sqrt(block_sum(squares));
    const real factor = length == 0 ? 0 : weight * larger(length - radius, 0.0) / length;
    FOR_EACH_IN_GRID(i, size) { d[i] *= factor; }
}
