// Joseph's method. Ray k crosses line i of an image at offsets[k] + slopes[k] * i. No side passes 2^20.
// The slices of a stack share their rays, so a thread works out a crossing once and serves a group of slices with it.

#define GROUP 8  // as in xray.py
#define FOR_EACH_IN_GROUP(s, count) UNROLLED for (int s = 0; s < GROUP; ++s) if (s < (count))

__device__ index_t groups_of(index_t slices) { return (slices + GROUP - 1) / GROUP; }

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

// One thread a ray and group. Neighbouring threads read neighbouring pixels of one line.
extern "C" __global__ void forward_project_rays(const real* lines, index_t slices, index_t height, index_t width,
                                                const real* offsets, const real* slopes, index_t rays, bool squared,
                                                real* sums) {
    FOR_EACH_IN_GRID(task, groups_of(slices) * rays) {
        const index_t k = task % rays, first = task / rays * GROUP;
        const real offset = offsets[k], slope = slopes[k];
        real sum[GROUP] = {};
        for (int i = 0; i < height; ++i) {
            const Crossing at = crossing(offset + slope * i, width);
            real stay = 1 - at.past, right = at.past;
            if (squared) {
                stay *= stay;
                right *= right;
            }
            FOR_EACH_IN_GROUP(s, slices - first) {
                const real* line = lines + ((first + s) * height + i) * width;
                sum[s] += stay * entry(line, at.left, width) + right * entry(line, at.left + 1, width);
            }
        }
        FOR_EACH_IN_GROUP(s, slices - first) sums[(first + s) * rays + k] = sum[s];
    }
}

// The adjoint where at most two rays of a view touch a pixel. One thread a pixel and group fetches them, without atomics.
extern "C" __global__ void back_project_views(const real* values, const real* offsets, const real* slopes,
                                              const real* steps, index_t views, index_t bins, index_t slices,
                                              index_t height, index_t width, real* lines) {
    FOR_EACH_IN_GRID(task, groups_of(slices) * height * width) {
        const index_t pixel = task % (height * width), first = task / (height * width) * GROUP;
        const real along = pixel / width, across = pixel % width;
        real sum[GROUP] = {};
        for (index_t v = 0; v < views; ++v) {
            const real step = steps[v], origin = offsets[v * bins] + slopes[v * bins] * along;
            const Crossing at = crossing((across - origin) / step, bins);
            const real stay = larger<real>(1 - at.past * magnitude(step), 0);
            const real right = larger<real>(1 - (1 - at.past) * magnitude(step), 0);
            FOR_EACH_IN_GROUP(s, slices - first) {
                const real* view = values + ((first + s) * views + v) * bins;
                sum[s] += stay * entry(view, at.left, bins) + right * entry(view, at.left + 1, bins);
            }
        }
        FOR_EACH_IN_GROUP(s, slices - first) lines[(first + s) * height * width + pixel] = sum[s];
    }
}

// The adjoint for any rays, such as a fan's. One thread a ray and group adds to `lines`, which must start as zeros.
extern "C" __global__ void back_project_each(const real* values, const real* offsets, const real* slopes, index_t rays,
                                             index_t slices, index_t height, index_t width, real* lines) {
    FOR_EACH_IN_GRID(task, groups_of(slices) * rays) {
        const index_t k = task % rays, first = task / rays * GROUP;
        const real offset = offsets[k], slope = slopes[k];
        real value[GROUP] = {};
        bool pulls = false;
        FOR_EACH_IN_GROUP(s, slices - first) {
            value[s] = values[(first + s) * rays + k];
            pulls = pulls || value[s] != 0;
        }
        if (!pulls) continue;  // as for every slab that is met
        for (int i = 0; i < height; ++i) {
            const Crossing at = crossing(offset + slope * i, width);
            FOR_EACH_IN_GROUP(s, slices - first) {
                real* line = lines + ((first + s) * height + i) * width;
                if (inside(at.left, width)) atomicAdd(line + at.left, (1 - at.past) * value[s]);
                if (inside(at.left + 1, width)) atomicAdd(line + at.left + 1, at.past * value[s]);
            }
        }
    }
}
