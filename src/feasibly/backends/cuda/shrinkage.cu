// One round of Michelot's iteration for the level at which the parts of the values above it add up to `total`.
//
// Each block works out the level from the tallies of the round before, then tallies the sum and the number of its
// own values above it. Rounds after the level has stopped rising do nothing, so the host need not ask when that is.
// `tallies` is (rounds, 2, blocks). `levels` has an entry a round, and starts as -infinity throughout.
extern "C" __global__ void shrinkage_round(const real* values, index_t size, const double* total, index_t turn,
                                           double* tallies, double* levels, real* result) {
    const index_t blocks = gridDim.x;
    double level = levels[turn > 0 ? turn - 1 : 0];
    if (turn > 0) {
        if (turn > 1 && level <= levels[0]) return;  // the round before left no level, as it had finished
        const double* before = tallies + 2 * (turn - 1) * blocks;
        double sum = 0, count = 0;
        FOR_EACH_IN_BLOCK(b, blocks) {
            sum += before[b];
            count += before[blocks + b];
        }
        sum = block_sum(sum);
        count = block_sum(count);
        const double raised = count > 0 ? (sum - *total) / count : level;
        if (turn > 1 && raised <= level) return;
        level = raised;
        if (blockIdx.x == 0 && threadIdx.x == 0) *result = levels[turn] = level;
    }

    double sum = 0, count = 0;
    FOR_EACH_IN_GRID(i, size) {
        if (!(values[i] <= level)) {  // a NaN counts, so that it reaches the result
            sum += values[i];
            count += 1;
        }
    }
    sum = block_sum(sum);
    count = block_sum(count);
    if (threadIdx.x == 0) {
        tallies[2 * turn * blocks + blockIdx.x] = sum;
        tallies[(2 * turn + 1) * blocks + blockIdx.x] = count;
    }
}
