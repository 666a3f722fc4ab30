// Total variation without storing the gradient. An image is (outer, planes, rows, columns, inner): channels may
// lie on either side of space. One thread takes all channels of a place.

struct Place {
    index_t strides[3];  // in places
    bool has_next[3], has_previous[3];
};

__device__ Place locate(index_t p, index_t planes, index_t rows, index_t columns) {
    const index_t line = p / columns, plane = line / rows, row = line - plane * rows, column = p - line * columns;
    return {{rows * columns, columns, 1},
            {plane + 1 < planes, row + 1 < rows, column + 1 < columns},
            {plane > 0, row > 0, column > 0}};
}

// The gradient's length at each place, and each block's sum of them.
extern "C" __global__ void gradient_lengths(const real* x, index_t outer, index_t planes, index_t rows,
                                            index_t columns, index_t inner, real* lengths, double* sums) {
    const index_t places = planes * rows * columns;
    double sum = 0;
    FOR_EACH_IN_GRID(p, places) {
        const Place place = locate(p, planes, rows, columns);
        real squares = 0;
        for (index_t o = 0; o < outer; ++o) {
            for (index_t c = 0; c < inner; ++c) {
                const real* here = x + (o * places + p) * inner + c;
                for (int axis = 0; axis < 3; ++axis) {
                    const real step = place.has_next[axis] ? here[place.strides[axis] * inner] - *here : 0;
                    squares += step * step;
                }
            }
        }
        const real length = sqrt(squares);
        lengths[p] = length;
        sum += length;
    }
    sum = block_sum(sum);
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

__device__ real share_removed(real length, real level) { return length == 0 ? 0 : smaller(length, level) / length; }

// The weighted divergence of what shrinking by `level` removes from the gradient, and each block's sum of its squares,
// or of Huber's function of the lengths.
extern "C" __global__ void removed_divergence(const real* x, index_t outer, index_t planes, index_t rows,
                                              index_t columns, index_t inner, const real* lengths, const real* level,
                                              double weight, bool huber, real* d, double* sums) {
    const index_t places = planes * rows * columns;
    const real cut = larger<real>(*level, 0), scale = weight;
    double sum = 0;
    FOR_EACH_IN_GRID(p, places) {
        const Place place = locate(p, planes, rows, columns);
        const real removed = smaller(lengths[p], cut), share_here = share_removed(lengths[p], cut);
        sum += removed * (huber ? 2 * lengths[p] - removed : removed);
        real behind[3];
        for (int axis = 0; axis < 3; ++axis) {
            behind[axis] = place.has_previous[axis] ? share_removed(lengths[p - place.strides[axis]], cut) : 0;
        }
        for (index_t o = 0; o < outer; ++o) {
            for (index_t c = 0; c < inner; ++c) {
                const index_t i = (o * places + p) * inner + c;
                real flow = 0;
                for (int axis = 0; axis < 3; ++axis) {
                    const index_t stride = place.strides[axis] * inner;
                    if (place.has_next[axis]) flow += share_here * (x[i + stride] - x[i]);
                    if (place.has_previous[axis]) flow += behind[axis] * (x[i - stride] - x[i]);
                }
                d[i] = scale * flow;
            }
        }
    }
    sum = block_sum(sum);
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}
