// The two halves of despiking, between which cuBLAS fits a curve; `Backend.despike` defines it.
//   x and all other arrays: frames x series
// A thread takes one series, and a block neighbouring series. Values are relative to the series'
// first running median, so that float32 keeps their digits.

constexpr int WINDOW = 9;

__device__ inline float median_of_three(float a, float b, float c) {
    return greater(lesser(a, b), lesser(greater(a, b), c));
}

// Of three rows of three: the median of the largest least, the middle middle and the least largest.
__device__ inline float median_of_nine(const float (&v)[WINDOW]) {
    float low = -infinity(), high = infinity(), middles[3];
#pragma unroll
    for (int row = 0; row < 3; ++row) {
        const float a = v[3 * row], b = v[3 * row + 1], c = v[3 * row + 2];
        low = greater(low, lesser(a, lesser(b, c)));
        high = lesser(high, greater(a, greater(b, c)));
        middles[row] = median_of_three(a, b, c);
    }
    return median_of_three(low, median_of_three(middles[0], middles[1], middles[2]), high);
}

// Floats from 0 up sort as their bits do, so the upper middle is found by counting, a bit at a time.
__device__ inline float median_size(const float* column, i64 frames, i64 series) {
    int bits = 0;
    for (int bit = 30; bit >= 0; --bit) {
        const float trial = __int_as_float(bits | 1 << bit);
        i64 above = 0;
        for (i64 t = 0; t < frames; ++t) above += fabsf(column[t * series]) >= trial;
        if (above >= frames - frames / 2) bits |= 1 << bit;
    }
    const float upper = __int_as_float(bits);
    float lower = 0;
    i64 below = 0;
    for (i64 t = 0; t < frames; ++t) {
        const float size = fabsf(column[t * series]);
        if (size < upper) ++below, lower = greater(lower, size);
    }
    return frames % 2 == 0 && below == frames / 2 ? 0.5f * (lower + upper) : upper;
}

// `clipped` gets the series with its running median in place of each spike; `work` is scratch.
__global__ void clip_spikes(const float* __restrict__ x, i64 frames, i64 series, float most_mads,
                            float* __restrict__ work, float* __restrict__ clipped,
                            float* __restrict__ origins) {
    const i64 j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (j >= series) return;
    for (i64 t = 0; t < frames; ++t) {
        const i64 first = lesser(greater(t - WINDOW / 2, (i64)0), frames - WINDOW);
        float v[WINDOW];
#pragma unroll
        for (int k = 0; k < WINDOW; ++k) v[k] = x[(first + k) * series + j];
        const float median = clipped[t * series + j] = median_of_nine(v);
#pragma unroll
        for (int k = 0; k < WINDOW; ++k) v[k] = fabsf(v[k] - median);
        work[t * series + j] = median_of_nine(v);
    }
    const float limit = most_mads * median_size(work + j, frames, series);
    const float origin = origins[j] = clipped[j];
    for (i64 t = 0; t < frames; ++t) {
        const float value = x[t * series + j], median = clipped[t * series + j];
        const bool is_spike = limit > 0 && fabsf(value - median) > limit;
        clipped[t * series + j] = (is_spike ? median : value) - origin;
    }
}

// `fit` comes as the curve, and leaves as the despiked series.
__global__ void squash_spikes(const float* __restrict__ x, i64 frames, i64 series,
                              const float* __restrict__ origins, float sigma_per_median,
                              float knee, float reach, float* __restrict__ fit) {
    const i64 j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (j >= series) return;
    bool is_finite = true;
    for (i64 t = 0; t < frames; ++t) {
        is_finite &= fabsf(x[t * series + j]) < infinity();
        fit[t * series + j] = (x[t * series + j] - origins[j]) - fit[t * series + j];
    }
    const float sigma = sigma_per_median * median_size(fit + j, frames, series);
    for (i64 t = 0; t < frames; ++t) {
        const float residual = fit[t * series + j], beyond = fabsf(residual) - knee * sigma;
        float value = x[t * series + j];
        if (sigma > 0 && beyond > 0) {
            const float cut = beyond - reach * sigma * tanhf(beyond / (reach * sigma));
            value -= residual > 0 ? cut : -cut;
        }
        fit[t * series + j] = is_finite ? value : (float)not_a_number();
    }
}
