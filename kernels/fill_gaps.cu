// Starts a batch of denoisers: picks the kept frames, subtracts the first, and fills the gaps.
//   x: frames x series, read from column `left`    work: (T of each denoiser) x width
// Each working frame is a weighted sum of rows of x; a kept frame has the one weight 1.
// A thread makes RUN frames of one series. blockIdx.x counts tiles of series within runs of
// frames, and blockIdx.y counts denoisers.

constexpr int RUN = 8;

template <typename T>
__global__ void fill_gaps(const T* __restrict__ x, i64 series, i64 left,
                          const i64* __restrict__ plans, const i64* __restrict__ indices,
                          const double* __restrict__ reals, double* __restrict__ work, i64 width) {
    const i64* plan = plans + blockIdx.y * PLAN_FIELDS;
    const i64 tiles = pieces(width, blockDim.x);
    const i64 j = blockIdx.x % tiles * blockDim.x + threadIdx.x;
    if (j >= width) return;
    const i64 first = blockIdx.x / tiles * RUN, stop = lesser(first + RUN, plan[FRAMES]);
    const i64* starts = indices + plan[FILL_STARTS];
    const i64* rows = indices + plan[FILL_ROWS];
    const double* weights = reals + plan[FILL_WEIGHTS];
    const T* column = x + left + j;
    const double origin = column[plan[ORIGIN_ROW] * series];
    double* w = work + plan[WORK_ROW] * width + j;
    for (i64 t = first; t < stop; ++t) {
        double sum = 0;
        for (i64 k = starts[t]; k < starts[t + 1]; ++k)
            sum += weights[k] * (column[rows[k] * series] - origin);
        w[t * width] = sum;
    }
}
