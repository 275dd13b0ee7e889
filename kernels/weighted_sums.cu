// out = x W' for a sparse W, summed in float64: parcel means, and smoothing.
//   x: frames x series    W: rows x series, as starts, columns, values    out: frames x rows
// A team of threads (a power of two, from one thread to the block) takes one row of W through
// RUN frames, which share each index and weight. A block takes neighbouring rows.

constexpr int THREADS = 256;
constexpr int RUN = 8;

template <typename T, typename Out>
__global__ void __launch_bounds__(THREADS)
weighted_sums(const T* __restrict__ x, i64 frames, i64 series, const i64* __restrict__ starts,
              const int* __restrict__ columns, const double* __restrict__ values, i64 rows,
              int team, Out* __restrict__ out) {
    __shared__ double partial[RUN][THREADS + 1];  // the odd length spreads a column over banks
    const int teams = THREADS / team, member = threadIdx.x % team;
    const i64 row_blocks = pieces(rows, teams);
    const i64 row = blockIdx.x % row_blocks * teams + threadIdx.x / team;
    const i64 first = blockIdx.x / row_blocks * RUN;
    const int run = row < rows ? (int)lesser<i64>(RUN, frames - first) : 0;

    double sums[RUN] = {};
    if (run > 0) {
        const i64 stop = starts[row + 1];
#pragma unroll 1  // RUN loads are in flight already, and more would spill
        for (i64 k = starts[row] + member; k < stop; k += team) {
            const T* column = x + first * series + columns[k];
            const double weight = values[k];
#pragma unroll
            for (int f = 0; f < RUN; ++f)
                if (f < run) sums[f] += weight * column[f * series];
        }
    }
#pragma unroll
    for (int f = 0; f < RUN; ++f) partial[f][threadIdx.x] = sums[f];
    if (team > 1) __syncthreads();
    for (int f = member; f < run; f += team) {
        double sum = 0;
        for (int i = 0; i < team; ++i) sum += partial[f][threadIdx.x - member + i];
        out[(first + f) * rows + row] = (Out)sum;
    }
}
