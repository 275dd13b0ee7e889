// Each parcel's eigenvariate, by Lanczos iteration on X'X with full reorthogonalisation.
//   x: frames x series    starts: parcels + 1 columns of x
//   transposed: those columns x frames, so that both X v and X'u read coalesced
//   bases: (steps + 1) values for each of those columns    out: parcels x frames
// A block takes one parcel from its start vector to its result, with no help from the host.
// Its threads share out the elements of each product; its first warp solves the tridiagonal.

constexpr int MOST_THREADS = 512;
constexpr int MOST_SLICES = 64;  // their partial sums are added by one thread
constexpr int CHECK_EVERY = 4;   // steps between tests of convergence, which idle most threads

// out[o] = the sum over i of a[o out_stride + i in_stride] v[i]; it ends with a barrier.
// Where there are more threads than results, each sum is cut into slices.
template <typename T>
__device__ inline void multiply(const T* a, i64 outs, i64 out_stride, i64 ins, i64 in_stride,
                                const double* v, double* out, double* scratch) {
    const int slices = (int)greater<i64>(1, lesser<i64>(MOST_SLICES, blockDim.x / outs));
    const int across = (int)lesser<i64>(outs, blockDim.x);
    const int lane = in_stride == 1 ? threadIdx.x / slices : threadIdx.x % across;
    const int slice = in_stride == 1 ? threadIdx.x % slices : threadIdx.x / across;
    if (lane < across && slice < slices) {
        for (i64 o = lane; o < outs; o += across) {
            const T* line = a + o * out_stride;
            double sum = 0;
#pragma unroll 4
            for (i64 i = slice; i < ins; i += slices) sum += line[i * in_stride] * v[i];
            if (slices == 1) out[o] = sum;
            else scratch[slice * across + lane] = sum;
        }
    }
    if (slices > 1) {
        __syncthreads();
        if (threadIdx.x < across) {
            double sum = 0;
            for (int s = 0; s < slices; ++s) sum += scratch[s * across + threadIdx.x];
            out[threadIdx.x] = sum;
        }
    }
    __syncthreads();
}

// Element j of the combination of the first `count` rows of the basis.
__device__ inline double combine(const double* basis, i64 n, int count, const double* weights,
                                 i64 j) {
    double sum = 0;
    for (int i = 0; i < count; ++i) sum += weights[i] * basis[i * n + j];
    return sum;
}

// Whether shift I - T is positive definite, which puts every eigenvalue of T below the shift.
__device__ inline bool all_below(double shift, const double* alpha, const double* beta, int m) {
    double pivot = shift - alpha[0];
    for (int i = 1; i < m && pivot > 0; ++i)
        pivot = shift - alpha[i] - beta[i - 1] * beta[i - 1] / pivot;
    return pivot > 0;
}

// A bound just above the top eigenvalue of the m x m tridiagonal T. One warp bisects with 32
// cuts at a time, and 33^9 = 5e13.
__device__ inline double top_value(const double* alpha, const double* beta, int m) {
    double low = 0, coupling = 0;
    for (int i = 0; i < m; ++i) low = greater(low, alpha[i]);
    for (int i = 0; i < m - 1; ++i) coupling = greater(coupling, beta[i]);
    double span = 2 * coupling;  // by Gershgorin's circles
    for (int round = 0; round < 9; ++round) {
        span /= WARP + 1;
        const bool above = all_below(low + span * (threadIdx.x + 1), alpha, beta, m);
        low += span * __popc(__ballot_sync(0xffffffffu, !above));
    }
    return (low + span) * (1 + 1e-13);
}

// The top eigenvector of T, by inverse iteration with shift I - T = L D L'. T is non-negative,
// so the vector is too, and a start of all ones cannot miss it. One thread does this.
__device__ inline void top_vector(double shift, const double* alpha, const double* beta, int m,
                                  double* reciprocals, double* vector) {
    for (int i = 0; i < m; ++i) {
        const double coupled = i > 0 ? beta[i - 1] * beta[i - 1] * reciprocals[i - 1] : 0;
        reciprocals[i] = 1 / (shift - alpha[i] - coupled);
        vector[i] = 1;
    }
    for (int round = 0; round < 3; ++round) {
        for (int i = 1; i < m; ++i) vector[i] += beta[i - 1] * reciprocals[i - 1] * vector[i - 1];
        double next = 0, squares = 0;
        for (int i = m - 1; i >= 0; --i) {
            vector[i] = next = (vector[i] + beta[i] * next) * reciprocals[i];
            squares += next * next;
        }
        const double scale = 1 / sqrt(squares);
        for (int i = 0; i < m; ++i) vector[i] *= scale;
    }
}

// Every branch around a barrier depends only on values that the whole block shares.
template <int MOST_STEPS>
__global__ void __launch_bounds__(MOST_THREADS, 1)
eigenvariates(const float* __restrict__ x, const float* __restrict__ transposed, i64 frames,
              i64 series, const i64* __restrict__ starts, const double* __restrict__ start_vector,
              double tolerance, int steps, int restarts, double* bases, double* out,
              double* explained) {
    __shared__ double scratch[MOST_THREADS];
    __shared__ double alpha[MOST_STEPS], beta[MOST_STEPS], overlaps[MOST_STEPS + 1];
    __shared__ double reciprocals[MOST_STEPS], ritz[MOST_STEPS];
    __shared__ double residual;  // relative to the top value

    const i64 left = starts[blockIdx.x], n = starts[blockIdx.x + 1] - left;
    const float* by_frame = x + left;
    const float* by_series = transposed + (left - starts[0]) * frames;
    double* basis = bases + (left - starts[0]) * (steps + 1);  // rows of n
    double* u = out + blockIdx.x * frames;
    const int most = (int)lesser<i64>(lesser(steps, MOST_STEPS), n);

    double part = 0;
    for (i64 i = threadIdx.x; i < n * frames; i += blockDim.x)
        part += (double)by_series[i] * by_series[i];
    const double total = block_sum(part, scratch);
    for (i64 j = threadIdx.x; j < n; j += blockDim.x) basis[j] = start_vector[j];

    bool converged = false, defined = total > 0 && total < infinity();
    for (int restart = 0; restart < restarts && defined && !converged; ++restart) {
        part = 0;
        for (i64 j = threadIdx.x; j < n; j += blockDim.x) part += basis[j] * basis[j];
        const double length = sqrt(block_sum(part, scratch));
        for (i64 j = threadIdx.x; j < n; j += blockDim.x) basis[j] /= length;
        __syncthreads();

        double largest = 0;
        for (int m = 1; m <= most; ++m) {  // m rows are orthonormal, and w becomes the next
            double* w = basis + m * n;
            multiply(by_series, frames, 1, n, frames, w - n, u, scratch);
            multiply(by_frame, n, 1, frames, series, u, w, scratch);
            multiply(basis, m, n, n, 1, w, overlaps, scratch);
            const double diagonal = overlaps[m - 1];
            largest = greater(largest, diagonal);
            defined = largest > 0;
            if (!defined) break;
            for (i64 j = threadIdx.x; j < n; j += blockDim.x)
                w[j] -= combine(basis, n, m, overlaps, j);
            __syncthreads();

            // Twice is enough to keep the basis orthogonal. This product takes in w'w as well,
            // so Pythagoras gives the length that w will have.
            multiply(basis, m + 1, n, n, 1, w, overlaps, scratch);
            double squares = overlaps[m];
            for (int i = 0; i < m; ++i) squares -= overlaps[i] * overlaps[i];
            const double coupling = sqrt(greater(squares, 0.0));
            if (threadIdx.x == 0) {
                alpha[m - 1] = diagonal;
                beta[m - 1] = coupling;
            }

            if (m % CHECK_EVERY == 0 || m == most || coupling <= tolerance * largest) {
                if (threadIdx.x < WARP) {
                    __syncwarp();
                    const double value = top_value(alpha, beta, m);
                    if (threadIdx.x == 0) {
                        top_vector(value, alpha, beta, m, reciprocals, ritz);
                        residual = coupling * fabs(ritz[m - 1]) / value;
                    }
                }
                __syncthreads();
                converged = residual <= tolerance;
                if (converged || m == most) {
                    for (i64 j = threadIdx.x; j < n; j += blockDim.x)
                        basis[j] = combine(basis, n, m, ritz, j);
                    break;
                }
            }
            for (i64 j = threadIdx.x; j < n; j += blockDim.x)
                w[j] = (w[j] - combine(basis, n, m, overlaps, j)) / coupling;
            __syncthreads();
        }
    }

    if (!converged) {
        for (i64 t = threadIdx.x; t < frames; t += blockDim.x) u[t] = not_a_number();
        if (threadIdx.x == 0) explained[blockIdx.x] = not_a_number();
        return;
    }
    part = 0;
    for (i64 j = threadIdx.x; j < n; j += blockDim.x) part += basis[j];
    const double scale = (block_sum(part, scratch) >= 0 ? 1 : -1) / sqrt((double)n);
    multiply(by_series, frames, 1, n, frames, basis, u, scratch);
    part = 0;
    for (i64 t = threadIdx.x; t < frames; t += blockDim.x) {
        part += u[t] * u[t];
        u[t] *= scale;
    }
    const double captured = block_sum(part, scratch);
    if (threadIdx.x == 0) explained[blockIdx.x] = captured / total;
}
