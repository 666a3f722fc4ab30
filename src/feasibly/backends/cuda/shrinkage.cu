// The level at which the parts of the values above it add up to `total`, in a fixed number of launches.
//
// That sum falls as the level rises, in straight pieces. Turn 0 finds the range of the values. Each later turn works
// out a bracket from the tallies of the turn before, and tallies the sum at POINTS levels across it. The last
// interpolates, which is exact unless a value lies in the last bracket.
// `tallies` is (turns, POINTS, blocks), and `brackets` is (turns, 2).
#define POINTS 17

__device__ real level_at(real low, real high, int k) {
    return k == POINTS - 1 ? high : low + (high - low) * k / (POINTS - 1);
}

// One row of tallies over all blocks.
template <bool maximum>
__device__ double tallied(const double* row, index_t blocks) {
    double partial = maximum ? row[0] : 0;
    FOR_EACH_IN_BLOCK(b, blocks) { partial = maximum ? larger(partial, row[b]) : partial + row[b]; }
    return block_reduce<maximum>(partial);
}

extern "C" __global__ void shrinkage_round(const real* values, index_t size, double total, index_t turn, bool last,
                                           double* tallies, index_t blocks, real* brackets, real* result) {
    if (turn == 0) {
        real below = -values[0], above = values[0];
        FOR_EACH_IN_GRID(i, size) {
            below = larger<real>(below, -values[i]);
            above = larger(above, values[i]);
        }
        leave(tallies, 0, block_max(below));
        leave(tallies, 1, block_max(above));
        return;
    }

    const double* before = tallies + (turn - 1) * POINTS * blocks;
    real low, high;
    if (turn == 1) {
        low = -tallied<true>(before, blocks);
        high = tallied<true>(before + blocks, blocks);
    } else {
        const real from = brackets[2 * turn - 2], to = brackets[2 * turn - 1];
        int k = 0;
        double left = tallied<false>(before, blocks), right = left;
        while (right > total && k < POINTS - 1) {
            left = right;
            right = tallied<false>(before + ++k * blocks, blocks);
        }
        if (k == 0) {  // below all values, or no room is left; a NaN comes here too
            low = high = turn == 2 ? from - (total - left) / size : from;
        } else {
            low = level_at(from, to, k - 1);
            high = level_at(from, to, k);
            if (last && left > right) high -= (high - low) * larger(total - right, 0.0) / (left - right);
        }
    }
    if (blockIdx.x == 0 && threadIdx.x == 0) {
        brackets[2 * turn] = low;
        *result = brackets[2 * turn + 1] = high;
    }
    if (last) return;

    real levels[POINTS], sums[POINTS];
    for (int k = 0; k < POINTS; ++k) {
        levels[k] = level_at(low, high, k);
        sums[k] = 0;
    }
    FOR_EACH_IN_GRID(i, size) {
        for (int k = 0; k < POINTS; ++k) sums[k] += larger<real>(values[i] - levels[k], 0);
    }
    for (int k = 0; k < POINTS; ++k) leave(tallies, turn * POINTS + k, block_sum(sums[k]));
}
