// The signed root of F, for each value under each shuffle; see `Backend.shuffled_statistics`.
//   products: values x rank x shuffles, which are changed    out: values x shuffles
// A thread takes one value and one shuffle. A warp shares its value, so it takes the same branches,
// reads the same whitener, and has its products side by side.

__global__ void shuffled_statistics(float* __restrict__ products, i64 values, i64 rank, i64 shuffles,
                                    i64 tested, const float* __restrict__ residuals, i64 people,
                                    const int* __restrict__ patterns, const u8* __restrict__ absent,
                                    const float* __restrict__ whiteners,
                                    const float* __restrict__ ratios, const float* __restrict__ basis,
                                    const int* __restrict__ moves, const int* __restrict__ origins,
                                    int is_moved, float least_left, float* __restrict__ out) {
    const i64 at = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= values * shuffles) return;
    const i64 value = at / shuffles, shuffle = at % shuffles, pattern = patterns[value];
    float* own = products + value * rank * shuffles + shuffle;
    const u8* lacks = absent + pattern * people;
    for (i64 gap = 0; pattern && is_moved && gap < people; ++gap) {
        if (!lacks[gap]) continue;
        const i64 person = origins[gap * shuffles + shuffle];
        if (lacks[person]) continue;
        i64 place = gap;
        while (lacks[place]) place = moves[place * shuffles + shuffle];
        const float residual = residuals[person * values + value];
        for (i64 c = 0; c < rank; ++c)
            own[c * shuffles] += residual * (basis[place * rank + c] - basis[gap * rank + c]);
    }
    float unexplained = 1, explained = 0, along = 0;
    for (i64 r = 0; r < rank; ++r) {
        along = pattern ? 0 : own[r * shuffles];
        for (i64 c = 0; pattern && c <= r; ++c)
            along += whiteners[(pattern * rank + r) * rank + c] * own[c * shuffles];
        unexplained -= along * along;
        if (r >= rank - tested) explained += along * along;
    }
    const float size = sqrtf(ratios[value] * explained / greater(unexplained, least_left));
    out[at] = tested == 1 && along < 0 ? -size : size;
}
