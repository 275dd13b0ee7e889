// A connectome, on either side of cuBLAS's product z'z.
//   x, z: frames x series    undefined: series    matrix: series x series
// Blocks are WARP x SLICES threads.

constexpr int SLICES = 8;

enum Kind { COVARIANCE, CORRELATION, FISHER_Z };

// Centres each series, and scales it so that z'z is the covariance or the correlation. An
// undefined series becomes zeros. A block takes WARP series; a thread, each SLICES-th frame of one.
template <typename T>
__global__ void __launch_bounds__(WARP * SLICES)
standardise(const T* __restrict__ x, i64 frames, i64 series, int kind, double* __restrict__ z,
            int* __restrict__ undefined) {
    __shared__ double scratch[WARP * SLICES];
    const i64 j = (i64)blockIdx.x * WARP + threadIdx.x;
    const i64 stop = j < series ? frames : 0;
    // Less its first value a constant series is exactly 0, which less its mean it need not be.
    const double origin = stop > 0 ? x[j] : 0;

    double part = 0;
    for (i64 t = threadIdx.y; t < stop; t += SLICES) part += x[t * series + j] - origin;
    const double mean = column_sum(part, scratch) / frames;

    double squares = frames - 1;
    if (kind != COVARIANCE) {
        part = 0;
        for (i64 t = threadIdx.y; t < stop; t += SLICES) {
            const double centred = x[t * series + j] - origin - mean;
            part += centred * centred;
        }
        squares = column_sum(part, scratch);
    }
    const bool defined = fabs(mean) < infinity() && squares > 0;
    const double scale = 1 / sqrt(squares);
    for (i64 t = threadIdx.y; t < stop; t += SLICES)
        z[t * series + j] = defined ? (x[t * series + j] - origin - mean) * scale : 0;
    if (j < series && threadIdx.y == 0) undefined[j] = !defined;
}

// Clips, transforms and marks the upper triangle in place, and mirrors it, which makes the
// symmetry exact. A block takes one WARP x WARP tile on or above the diagonal, and turns it over
// in shared memory so that the mirror image is written coalesced too.
__global__ void __launch_bounds__(WARP * SLICES)
finish_connectome(double* __restrict__ matrix, i64 series, const int* __restrict__ undefined,
                  int kind, double max_r) {
    __shared__ double tile[WARP][WARP + 1];
    if (blockIdx.y > blockIdx.x) return;
    const i64 top = (i64)blockIdx.y * WARP, left = (i64)blockIdx.x * WARP;
    const double limit = kind == FISHER_Z ? max_r : 1;

    for (int y = threadIdx.y; y < WARP; y += SLICES) {
        const i64 i = top + y, j = left + threadIdx.x;
        if (j >= series || i > j) continue;
        double value = matrix[i * series + j];
        if (kind != COVARIANCE) value = lesser(greater(value, -limit), limit);
        if (kind == FISHER_Z) value = atanh(value);
        if (kind != COVARIANCE && i == j) value = kind == FISHER_Z ? 0 : 1;
        if (undefined[i] || undefined[j]) value = not_a_number();
        matrix[i * series + j] = tile[y][threadIdx.x] = value;
    }
    __syncthreads();
    for (int y = threadIdx.y; y < WARP; y += SLICES) {
        const i64 i = top + threadIdx.x, j = left + y;
        if (j < series && i < j) matrix[j * series + i] = tile[threadIdx.x][y];
    }
}
