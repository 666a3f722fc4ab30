// Shrinking the DCT of all sliding 8 x 8 patches, and non-local means.

__device__ index_t mirrored(index_t i, index_t size) {
    if (i >= 0 && i < size) return i;
    i = (i % (2 * size) + 2 * size) % (2 * size);
    return smaller(i, 2 * size - 1 - i);
}

// cos(k pi / 16) / 2. It folds to a constant once the loops around it are unrolled.
__device__ inline real half_cosine(int k) {
    const double table[9] = {0.5, 0.4903926402016152, 0.46193976625564337, 0.4157348061512726, 0.3535533905932738,
                             0.27778511650980114, 0.19134171618254492, 0.09754516100806417, 0};
    k = k % 32 > 16 ? 32 - k % 32 : k % 32;
    return k > 8 ? -table[16 - k] : table[k];
}

// The orthonormal DCT-II of a patch in place, or its inverse. Each of the two turns also transposes.
template <bool inverse>
__device__ inline void transform(real (&patch)[64]) {
    UNROLLED for (int turn = 0; turn < 2; ++turn) {
        real out[64];
        UNROLLED for (int k = 0; k < 64; ++k) {
            out[k] = 0;
            UNROLLED for (int j = 0; j < 8; ++j) {
                const int frequency = inverse ? j : k / 8, place = inverse ? k / 8 : j;
                out[k] += half_cosine(frequency ? frequency * (2 * place + 1) : 4) * patch[k % 8 * 8 + j];
            }
        }
        UNROLLED for (int k = 0; k < 64; ++k) patch[k] = out[k];
    }
}

// A block takes 32 patches across and BLOCK / 32 down, a thread to each. It adds them up in shared memory, so that few
// sums go to the image. `sums` and `weights` must be zeros; `weights` is used only if `weighted`.
extern "C" __global__ void remove_from_patches(const real* x, const real* guide, const real* floors,
                                               index_t floor_count, bool floor_varies, const real* precisions,
                                               index_t table_count, index_t planes, index_t height, index_t width,
                                               bool steep, bool weighted, index_t stride, real* sums, real* weights) {
    const int WIDE = 32 + 7, AREA = WIDE * (2 * (BLOCK / 32) + 6);
    __shared__ real pixels[AREA], guide_tile[AREA], removed[AREA], counted[AREA];
    const index_t tall = stride * (BLOCK / 32), across = (width + 7 + 31) / 32, down = (height + 7 + tall - 1) / tall;
    for (index_t job = blockIdx.x; job < planes * down * across; job += gridDim.x) {
        const index_t plane = job / (down * across), first = plane * height * width;
        const index_t top = job / across % down * tall + stride - 8, left = job % across * 32 - 7;
        FOR_EACH_IN_BLOCK(i, AREA) {
            const index_t at = first + mirrored(top + i / WIDE, height) * width + mirrored(left + i % WIDE, width);
            pixels[i] = x[at], guide_tile[i] = guide[at], removed[i] = counted[i] = 0;
        }
        __syncthreads();

        const int row = threadIdx.x / 32 * stride, column = threadIdx.x % 32, corner = row * WIDE + column;
        real level = floor_varies ? 0 : floors[plane % floor_count];
        for (int k = 0; k < 4 * floor_varies; ++k) {
            const index_t i = mirrored(top + row + 3 + k / 2, height), j = mirrored(left + column + 3 + k % 2, width);
            level += floors[(plane % floor_count * height + i) * width + j] / 4;
        }
        real c[64], p[64], squares = 1;
        UNROLLED for (int k = 0; k < 64; ++k) {
            c[k] = pixels[corner + k / 8 * WIDE + k % 8], p[k] = guide_tile[corner + k / 8 * WIDE + k % 8];
        }
        transform<false>(c), transform<false>(p);
        const real* precision = precisions + plane * table_count / planes * 64;
        UNROLLED for (int k = 0; k < 64; ++k) {
            const real ratio = p[k] * p[k] * precision[k] / level;
            const bool is_spared = k == 0 && precision[0] == 0;
            const real share = is_spared ? 0 : 1 / (1 + (steep ? ratio * ratio * (ratio * ratio) : ratio));
            if (k) squares += (1 - share) * (1 - share);
            c[k] *= weighted ? share : share * precision[k];
        }
        transform<true>(c);
        const real weight = 1 / (weighted ? squares : level);
        UNROLLED for (int k = 0; k < 64; ++k) {
            atomicAdd(&removed[corner + k / 8 * WIDE + k % 8], weight * c[k]);
            if (weighted) atomicAdd(&counted[corner + k / 8 * WIDE + k % 8], weight);
        }
        __syncthreads();

        // A thread clears for the next job only the entries that it sends here.
        FOR_EACH_IN_BLOCK(i, AREA) {
            const index_t r = top + i / WIDE, j = left + i % WIDE;
            if (r < 0 || r >= height || j < 0 || j >= width) continue;
            atomicAdd(&sums[first + r * width + j], removed[i]);
            if (weighted) atomicAdd(&weights[first + r * width + j], counted[i]);
        }
    }
}

// Images are (channels, planes, rows, columns). One thread takes all channels of a place.
extern "C" __global__ void non_local_correction(const real* values, const real* guide, const real* tolerance,
                                                index_t tolerance_stride, index_t channels, index_t planes,
                                                index_t height, index_t width, index_t reach, index_t stride,
                                                real* out) {
    const index_t places = planes * height * width, side = 2 * reach + 1;
    FOR_EACH_IN_GRID(p, places) {
        const index_t column = p % width, row = p / width % height, first = p - row * width - column;
        const real inverse = 1 / tolerance[p * tolerance_stride];
        real total = 4 / stride;
        for (index_t c = 0; c < channels; ++c) out[c * places + p] = 0;
        for (int k = 0; k < side * side; k += stride) {
            const index_t i = mirrored(row - reach + k / side, height), j = mirrored(column - reach + k % side, width);
            const index_t q = first + i * width + j;
            real squares = 0;
            for (index_t c = 0; c < channels * places; c += places) {
                squares += (guide[c + q] - guide[c + p]) * (guide[c + q] - guide[c + p]);
            }
            const real root = 1 / (1 + squares * inverse), weight = root * root * (root * root);
            total += weight;
            for (index_t c = 0; c < channels * places; c += places) out[c + p] += weight * (values[c + q] - guide[c + p]);
        }
        for (index_t c = 0; c < channels; ++c) out[c * places + p] /= total;
    }
}
