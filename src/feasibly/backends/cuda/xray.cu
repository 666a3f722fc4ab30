// Joseph's method. Ray k crosses line i of an image at offsets[k] + slopes[k] * i. No side passes 2^20.

// A position as the entry to its left, from -1 to size, and the way past that entry.
struct Crossing {
    int left;
    real past;
};

__device__ Crossing crossing(real position, int size) {
    // Clamping first keeps the conversion to int defined for a ray that passes far from the image.
    real place = position + 1;
    place = place > 0 ? place : 0;
    place = place < size + 1 ? place : size + 1;
    const int whole = (int)place;
    return {whole - 1, place - whole};
}

__device__ bool inside(int j, int size) { return 0 <= j && j < size; }

__device__ real entry(const real* line, int j, int size) { return inside(j, size) ? line[j] : 0; }

// One thread a ray. Neighbouring threads read neighbouring pixels of one line.
extern "C" __global__ void trace_rays(const real* lines, index_t height, index_t width, const real* offsets,
                                      const real* slopes, index_t rays, bool squared, real* sums) {
    FOR_EACH_IN_GRID(k, rays) {
        const real offset = offsets[k], slope = slopes[k];
        real sum = 0;
        for (int i = 0; i < height; ++i) {
            const real* line = lines + i * width;
            const Crossing at = crossing(offset + slope * i, width);
            real stay = 1 - at.past, right = at.past;
            if (squared) {
                stay *= stay;
                right *= right;
            }
            sum += stay * entry(line, at.left, width) + right * entry(line, at.left + 1, width);
        }
        sums[k] = sum;
    }
}

// The adjoint where at most two rays of a view touch a pixel. One thread a pixel fetches them, without atomics.
extern "C" __global__ void smear_views(const real* values, const real* offsets, const real* slopes, const real* steps,
                                       index_t views, index_t bins, index_t height, index_t width, real* lines) {
    FOR_EACH_IN_GRID(pixel, height * width) {
        const real along = pixel / width, across = pixel % width;
        real sum = 0;
        for (index_t v = 0; v < views; ++v) {
            const real* view = values + v * bins;
            const real step = steps[v], first = offsets[v * bins] + slopes[v * bins] * along;
            const Crossing at = crossing((across - first) / step, bins);
            const real stay = larger<real>(1 - at.past * magnitude(step), 0);
            const real right = larger<real>(1 - (1 - at.past) * magnitude(step), 0);
            sum += stay * entry(view, at.left, bins) + right * entry(view, at.left + 1, bins);
        }
        lines[pixel] = sum;
    }
}

// The adjoint for any rays, such as a fan's. One thread a ray adds to `lines`, which must start as zeros.
extern "C" __global__ void smear_each(const real* values, const real* offsets, const real* slopes, index_t rays,
                                      index_t height, index_t width, real* lines) {
    FOR_EACH_IN_GRID(k, rays) {
        const real value = values[k], offset = offsets[k], slope = slopes[k];
        if (value == 0) continue;  // as for every slab that is met
        for (int i = 0; i < height; ++i) {
            real* line = lines + i * width;
            const Crossing at = crossing(offset + slope * i, width);
            if (inside(at.left, width)) atomicAdd(line + at.left, (1 - at.past) * value);
            if (inside(at.left + 1, width)) atomicAdd(line + at.left + 1, at.past * value);
        }
    }
}
