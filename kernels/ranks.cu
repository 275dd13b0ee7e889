// The rank of each value within its row, less the mean rank; ties share theirs.
//   x, ordered, out: rows x n    ordered: each row of x, sorted

// A block sorts one row of up to CAPACITY values in shared memory, by a bitonic network (Batcher
// 1968). The row is padded with infinities to a power of two. A thread compares one pair at a time.
template <int CAPACITY>
__global__ void sort_rows(const float* __restrict__ x, i64 n, float* __restrict__ ordered) {
    __shared__ float held[CAPACITY];
    const i64 start = blockIdx.x * n;
    int padded = 2;
    while (padded < n) padded *= 2;
    for (int i = threadIdx.x; i < padded; i += blockDim.x)
        held[i] = i < n ? x[start + i] : infinity();
    __syncthreads();
    for (int run = 2; run <= padded; run *= 2) {
        for (int distance = run / 2; distance > 0; distance /= 2) {
            for (int pair = threadIdx.x; pair < padded / 2; pair += blockDim.x) {
                const int first = 2 * pair - (pair & (distance - 1)), second = first + distance;
                const float a = held[first], b = held[second];
                const bool ascends = (first & run) == 0;
                if (ascends == (a > b)) held[first] = b, held[second] = a;
            }
            __syncthreads();
        }
    }
    for (int i = threadIdx.x; i < n; i += blockDim.x) ordered[start + i] = held[i];
}

template <bool OR_EQUAL>
__device__ inline i64 count_below(const float* row, i64 n, float value) {
    i64 low = 0;
    while (low < n) {
        const i64 middle = (low + n) / 2;
        if (OR_EQUAL ? row[middle] <= value : row[middle] < value) low = middle + 1;
        else n = middle;
    }
    return low;
}

// A thread takes one value, and counts those below it and those up to it by bisection. So reads
// of x and writes are coalesced, and the first steps of all searches share the cache.
__global__ void centred_ranks(const float* __restrict__ x, const float* __restrict__ ordered,
                              i64 rows, i64 n, float* __restrict__ out) {
    const i64 i = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= rows * n) return;
    const float* row = ordered + i / n * n;
    const float value = x[i];
    const i64 below = count_below<false>(row, n, value);
    const bool tied = below + 1 < n && row[below + 1] == value;
    const i64 up_to = tied ? count_below<true>(row, n, value) : below + 1;
    out[i] = 0.5f * (below + up_to - n);
}
