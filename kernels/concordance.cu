// For each neighbourhood, the sum over time of the square of its series' summed ranks.
//   ranks: series x frames    starts, members: each neighbourhood's series    out: neighbourhoods
// A block takes one neighbourhood, and its threads neighbouring frames.

constexpr int MOST_THREADS = 128;

__global__ void squared_rank_sums(const float* __restrict__ ranks, i64 frames,
                                  const i64* __restrict__ starts, const int* __restrict__ members,
                                  double* __restrict__ out) {
    __shared__ double scratch[MOST_THREADS];
    double squares = 0;
    for (i64 t = threadIdx.x; t < frames; t += blockDim.x) {
        float sum = 0;  // of halves, which float32 adds exactly
        for (i64 k = starts[blockIdx.x]; k < starts[blockIdx.x + 1]; ++k)
            sum += ranks[members[k] * frames + t];
        squares += (double)sum * sum;
    }
    squares = block_sum(squares, scratch);
    if (threadIdx.x == 0) out[blockIdx.x] = squares;
}
