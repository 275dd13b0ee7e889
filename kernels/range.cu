// The range of each series over some frames.
//   x: frames x series    rows: n_rows    low, high: series, widened in place
// A thread takes one series through all the rows; a block takes neighbouring series.

__global__ void widen_range(const float* __restrict__ x, i64 series, const i64* __restrict__ rows,
                            i64 n_rows, float* __restrict__ low, float* __restrict__ high) {
    const i64 j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (j >= series) return;
    float least = low[j], most = high[j];
#pragma unroll 8
    for (i64 k = 0; k < n_rows; ++k) {
        const float value = x[rows[k] * series + j];
        const bool finite = fabsf(value) < infinity();
        least = lesser(least, finite ? value : -infinity());
        most = greater(most, finite ? value : infinity());
    }
    low[j] = least;
    high[j] = most;
}
