// Lawson and Hanson's method on a Gram matrix, in one block. The threads share the linear algebra, and thread 0
// makes the choices. `members` lists the variables that are free to be positive.

// Solve gram[members, members] target = gaps[members] by elimination, which needs no pivoting on a Gram matrix.
__device__ void solve_members(const real* gram, const real* gaps, index_t count, const index_t* members, int size,
                              real least_pivot, real* system, real* target) {
    const int width = size + 1;
    for (int e = threadIdx.x; e < size * width; e += BLOCK) {
        const int i = e / width, j = e % width;
        system[e] = j < size ? gram[members[i] * count + members[j]] : gaps[members[i]];
    }
    __syncthreads();
    for (int k = 0; k + 1 < size; ++k) {
        const real pivot = larger(system[k * width + k], least_pivot);
        const int rest = size - k;
        for (int e = threadIdx.x; e < (rest - 1) * rest; e += BLOCK) {
            const int i = k + 1 + e / rest, j = k + 1 + e % rest;
            // By symmetry the upper triangle is enough.
            if (j >= i) system[i * width + j] -= system[k * width + i] / pivot * system[k * width + j];
        }
        __syncthreads();
    }
    for (int k = size - 1; k >= 0; --k) {
        const real value = system[k * width + size] / larger(system[k * width + k], least_pivot);
        for (int i = threadIdx.x; i < k; i += BLOCK) system[i * width + size] -= system[i * width + k] * value;
        if (threadIdx.x == 0) target[k] = value;
        __syncthreads();
    }
}

// The variable with the largest pull above rounding, or -1. It overwrites the members' pulls.
__device__ index_t most_pulled(real* pulls, index_t count, const index_t* members, int size, const real* point,
                               real eps) {
    real most = 0;
    for (int k = 0; k < size; ++k) {
        most += 4 * eps * point[members[k]];
        pulls[members[k]] = 0;
    }
    index_t best = -1;
    for (index_t i = 0; i < count; ++i) {
        if (pulls[i] > most) {
            best = i;
            most = pulls[i];
        }
    }
    return best;
}

// Move the point towards the target until a variable reaches 0. Returns that one's place among the members, or -1.
__device__ int move_towards(const real* target, const index_t* members, int size, real* point) {
    int blocked = -1;
    real share = 1;
    for (int k = 0; k < size; ++k) {
        const real here = point[members[k]];
        if (target[k] <= 0 && here <= share * (here - target[k])) {
            blocked = k;
            share = here > 0 ? here / (here - target[k]) : 0;
        }
    }
    for (int k = 0; k < size; ++k) {
        const real here = point[members[k]];
        point[members[k]] = k == blocked ? 0 : larger<real>(here + share * (target[k] - here), 0);
    }
    return blocked;
}

// `system` has room for count * (count + 1) numbers, and `scratch` and `members` for count.
extern "C" __global__ void solve_nnls(const real* gram, const real* gaps, index_t count, real eps, index_t* members,
                                      real* system, real* scratch, real* point) {
    __shared__ int size;
    __shared__ index_t entering;
    __shared__ bool clear;  // whether the point is the minimiser over the members
    // Rounding can leave no pivot. The ridge on the diagonal is the least that it can truly be.
    const real least_pivot = larger(gram[0] - 1, eps);
    FOR_EACH_IN_BLOCK(i, count) { point[i] = 0; }
    if (threadIdx.x == 0) {
        size = 0;
        clear = true;
    }
    __syncthreads();

    for (index_t turn = 0; turn < 3 * count; ++turn) {
        if (clear) {
            FOR_EACH_IN_BLOCK(i, count) {
                real pull = gaps[i];
                for (int k = 0; k < size; ++k) pull -= gram[i * count + members[k]] * point[members[k]];
                scratch[i] = pull;
            }
            __syncthreads();
            if (threadIdx.x == 0) {
                entering = most_pulled(scratch, count, members, size, point, eps);
                if (entering >= 0) members[size++] = entering;
            }
            __syncthreads();
            if (entering < 0) return;
        }
        solve_members(gram, gaps, count, members, size, least_pivot, system, scratch);
        if (threadIdx.x == 0) {
            const int blocked = move_towards(scratch, members, size, point);
            clear = blocked < 0;
            if (!clear) members[blocked] = members[--size];
        }
        __syncthreads();
    }
}
