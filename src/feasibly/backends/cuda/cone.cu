// Joseph's method in a cone, as in operators/cone_rays.py. A thread has one ray. The volume is (height, width, slices)
// and the views are (views, bins, rows), so the threads of a warp walk through the same columns, side by side.

#define LEAST_SCALE ((real)1e-3)

template <bool adjoint>
__device__ real walk(real* volume, index_t slices, index_t height, index_t width, const real* ray, real rise,
                     real plane, int group, bool squared, real push) {
    const bool steep = ray[0] > 0;
    const int lines = steep ? height : width, across = steep ? width : height;
    const index_t by_line = (steep ? width : 1) * slices, by_place = (steep ? 1 : width) * slices;
    const real start = ray[3] + ray[4] * (group - 1) / 2, climb = rise * ray[4];
    int first = 0, last = lines;
    // Most rays that see a thin slab are inside it for only a few lines.
    if (climb != 0 && smaller(start, start + ray[4] * lines) > LEAST_SCALE) {
        const real a = (-1 - plane - rise * start) / climb, b = (slices - plane - rise * start) / climb;
        first = (int)smaller<real>(larger<real>(smaller(a, b) - 1, 0), lines) / group * group;
        last = (int)smaller<real>(larger<real>(larger(a, b) + 2, 0), lines);
    }
    real sum = 0;
    for (int top = first; top < last; top += group) {
        const real scale = larger(start + ray[4] * top, LEAST_SCALE);
        const Crossing up = crossing(plane + rise * scale, slices);
        for (int i = top; i < top + group && i < lines; ++i) {
            const Crossing at = crossing(ray[1] + ray[2] * i, across);
            UNROLLED for (int corner = 0; corner < 4; ++corner) {
                const int j = at.left + corner / 2, z = up.left + corner % 2;
                if (!inside(j, across) || !inside(z, slices)) continue;
                const real weight = (corner / 2 ? at.past : 1 - at.past) * (corner % 2 ? up.past : 1 - up.past);
                real* voxel = volume + i * by_line + j * by_place + z;
                if (adjoint) atomicAdd(voxel, weight * push);
                else sum += (squared ? weight * weight : weight) * *voxel;
            }
        }
    }
    return sum;
}

__device__ real squared_step(const real* ray, real rise) { return 1 + ray[2] * ray[2] + ray[4] * rise * ray[4] * rise; }

extern "C" __global__ void forward_project_cone(real* volume, index_t slices, index_t height, index_t width,
                                                const real* table, index_t rays, index_t rows, double level,
                                                double plane, index_t group, bool squared, real* sums) {
    FOR_EACH_IN_GRID(task, rays * rows) {
        const real *ray = table + task / rows * 5, rise = task % rows - (real)level, step = squared_step(ray, rise);
        const real sum = walk<false>(volume, slices, height, width, ray, rise, plane, group, squared, 0);
        sums[task] = sum * (squared ? step : sqrt(step));
    }
}

// The volume must start as zeros.
extern "C" __global__ void back_project_cone(real* volume, index_t slices, index_t height, index_t width,
                                             const real* table, index_t rays, index_t rows, double level, double plane,
                                             index_t group, const real* values) {
    FOR_EACH_IN_GRID(task, rays * rows) {
        const real *ray = table + task / rows * 5, rise = task % rows - (real)level;
        const real push = values[task] * sqrt(squared_step(ray, rise));
        if (push != 0) walk<true>(volume, slices, height, width, ray, rise, plane, group, false, push);
    }
}
