// The partial correlation of picked series with a target each, given an orthonormal basis each.
//   series: n x frames    picks: count x 3 (series, target, basis)    targets: m x frames
//   bases: g x rank x frames    out: count
// A warp takes one pick, and its lanes take neighbouring frames, so every read is coalesced. The
// series is read again for each row of the basis, from the cache.

constexpr int WARPS = 8;

template <typename T>
__device__ inline double warp_dot(const float* x, const T* y, i64 frames) {
    double sum = 0;
    for (i64 t = threadIdx.x; t < frames; t += WARP) sum += (double)x[t] * y[t];
    for (int flip = WARP / 2; flip > 0; flip /= 2) sum += __shfl_xor_sync(0xffffffffu, sum, flip);
    return sum;
}

__global__ void __launch_bounds__(WARP * WARPS)
partial_correlations(const float* __restrict__ series, i64 frames, const i64* __restrict__ picks,
                     i64 count, const double* __restrict__ targets,
                     const double* __restrict__ bases, i64 rank, double* __restrict__ out) {
    const i64 pick = (i64)blockIdx.x * WARPS + threadIdx.y;
    if (pick >= count) return;
    const float* x = series + picks[3 * pick] * frames;
    const double* basis = bases + picks[3 * pick + 2] * rank * frames;
    const double product = warp_dot(x, targets + picks[3 * pick + 1] * frames, frames);
    const double squares = warp_dot(x, x, frames);
    double left = squares;
    for (i64 q = 0; q < rank; ++q) {
        const double along = warp_dot(x, basis + q * frames, frames);
        left -= along * along;
    }
    if (threadIdx.x == 0)
        out[pick] = left > 1e-12 * squares ? product / sqrt(left) : not_a_number();
}
