// Nuisance regression for a batch of denoisers, before the filter or after it.
//   work: (T of each denoiser) x width    betas: (rank of each) x width
//   out: (K of each) x series, written from column `left`
// blockIdx.y counts denoisers. A warp takes neighbouring series, so its reads of the data are
// coalesced and its reads of the design are broadcast.

constexpr int GROUP = 8;   // regressors that share one read of the data
constexpr int SLICES = 4;  // warps that share the frames of one series
constexpr int RUN = 8;     // frames that share one read of a coefficient

// betas = dual' work. A block of WARP x SLICES threads takes WARP series and GROUP regressors.
// Blocks on the same series are neighbours, so that all but one find them in the cache.
__global__ void __launch_bounds__(WARP * SLICES)
fit_betas(const double* __restrict__ work, i64 width, const i64* __restrict__ plans,
          const double* __restrict__ reals, int after, double* __restrict__ betas) {
    __shared__ double partial[GROUP][SLICES][WARP];
    const i64* plan = plans + blockIdx.y * PLAN_FIELDS;
    const i64 groups = gridDim.x / pieces(width, WARP);
    const i64 j = blockIdx.x / groups * WARP + threadIdx.x, first = blockIdx.x % groups * GROUP;
    const i64 rank = plan[after ? AFTER_RANK : BEFORE_RANK], frames = plan[FRAMES];
    if (first >= rank) return;
    const int count = j < width ? (int)lesser<i64>(GROUP, rank - first) : 0;

    double sums[GROUP] = {};
    if (count > 0) {
        const double* dual = reals + plan[after ? AFTER_BASIS : BEFORE_DUAL] + first;
        const double* w = work + plan[WORK_ROW] * width + j;
#pragma unroll 2
        for (i64 t = threadIdx.y; t < frames; t += SLICES) {
            const double value = w[t * width];
#pragma unroll
            for (int p = 0; p < GROUP; ++p)
                if (p < count) sums[p] += dual[t * rank + p] * value;
        }
    }
#pragma unroll
    for (int p = 0; p < GROUP; ++p) partial[p][threadIdx.y][threadIdx.x] = sums[p];
    __syncthreads();
    for (int p = threadIdx.y; p < count; p += SLICES) {
        double sum = 0;
        for (int s = 0; s < SLICES; ++s) sum += partial[p][s][threadIdx.x];
        betas[(plan[BETA_ROW] + first + p) * width + j] = sum;
    }
}

// residuals = w - basis betas, for one series at RUN frames.
__device__ inline void subtract_fit(const double* w, const double* betas, i64 width,
                                    const double* basis, i64 rank, const i64 (&frames)[RUN],
                                    double (&residuals)[RUN]) {
#pragma unroll
    for (int f = 0; f < RUN; ++f) residuals[f] = w[frames[f] * width];
    for (i64 p = 0; p < rank; ++p) {
        const double beta = betas[p * width];
#pragma unroll
        for (int f = 0; f < RUN; ++f) residuals[f] -= basis[frames[f] * rank + p] * beta;
    }
}

// In the next two, a thread takes RUN frames of one series, and blockIdx.x counts tiles of series
// within runs of frames. A run that passes the end repeats its last frame, and stores it once.

// Before the filter: every frame, in place.
__global__ void remove_fit(double* __restrict__ work, i64 width, const i64* __restrict__ plans,
                           const double* __restrict__ reals, const double* __restrict__ betas) {
    const i64* plan = plans + blockIdx.y * PLAN_FIELDS;
    const i64 tiles = pieces(width, blockDim.x), last = plan[FRAMES] - 1;
    const i64 j = blockIdx.x % tiles * blockDim.x + threadIdx.x, first = blockIdx.x / tiles * RUN;
    if (j >= width || first > last || plan[BEFORE_RANK] == 0) return;
    double* w = work + plan[WORK_ROW] * width + j;
    i64 frames[RUN];
    double residuals[RUN];
#pragma unroll
    for (int f = 0; f < RUN; ++f) frames[f] = lesser(first + f, last);
    subtract_fit(w, betas + plan[BETA_ROW] * width + j, width, reals + plan[BEFORE_BASIS],
                 plan[BEFORE_RANK], frames, residuals);
#pragma unroll
    for (int f = 0; f < RUN; ++f)
        if (first + f <= last) w[frames[f] * width] = residuals[f];
}

// After the filter: the kept frames, rounded into the result.
__global__ void store_residuals(const double* __restrict__ work, i64 width,
                                const i64* __restrict__ plans, const i64* __restrict__ indices,
                                const double* __restrict__ reals, const double* __restrict__ betas,
                                float* __restrict__ out, i64 series, i64 left) {
    const i64* plan = plans + blockIdx.y * PLAN_FIELDS;
    const i64 tiles = pieces(width, blockDim.x), last = plan[KEPT_FRAMES] - 1;
    const i64 j = blockIdx.x % tiles * blockDim.x + threadIdx.x, first = blockIdx.x / tiles * RUN;
    if (j >= width || first > last) return;
    i64 frames[RUN];
    double residuals[RUN];
#pragma unroll
    for (int f = 0; f < RUN; ++f) frames[f] = indices[plan[KEPT] + lesser(first + f, last)];
    subtract_fit(work + plan[WORK_ROW] * width + j, betas + plan[BETA_ROW] * width + j, width,
                 reals + plan[AFTER_BASIS], plan[AFTER_RANK], frames, residuals);
    float* result = out + (plan[OUT_ROW] + first) * series + left + j;
#pragma unroll
    for (int f = 0; f < RUN; ++f)
        if (first + f <= last) result[f * series] = (float)residuals[f];
}
