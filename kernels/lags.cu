// Time delays between all series of x and of y; `LagSearch` has the definition.
//   x: frames x nx    y: frames x ny    shares: half + 1 reciprocals of the pairs at each lag
// A block of SIDE x SIDE threads takes a TILE x TILE square of pairs, and a thread 2 x 2 of them.
// Frames pass through shared memory STEP at a time, while SPAN lags accumulate in registers; more
// lags than that take further sweeps. The search, the parabola and the sums follow at once, so
// no covariance reaches global memory. Where y is x, squares below the diagonal are mirrored.

constexpr int SIDE = 16, TILE = 2 * SIDE, STEP = 16;
constexpr int RESIDENT = 2;  // blocks on a multiprocessor, so that one computes while another loads

struct Lags {
    const float *x, *y, *shares;
    i64 frames, nx, ny, top, left;
    int half;
    float tr, max_lag;
};

// The highest covariance so far, times the sign at lag 0, and its neighbours.
struct Peak {
    float best, before, after, previous;
    int lag;

    __device__ void see(float value, int k, int half) {
        if (k == lag + 1) after = value;
        if (k == -half || value > best) best = value, before = previous, lag = k;
        previous = value;
    }
};

struct Square {
    float delay[TILE][TILE + 1], peak[TILE][TILE + 1], r[TILE][TILE + 1];
};

// Copies `count` frames of TILE series, with zeros beyond the array.
__device__ inline void load(const float* from, i64 frames, i64 n, i64 first, i64 left, int count,
                            float (*to)[TILE]) {
    for (int i = threadIdx.y * SIDE + threadIdx.x; i < count * TILE; i += SIDE * SIDE) {
        const i64 t = first + i / TILE, j = left + i % TILE;
        to[i / TILE][i % TILE] = t >= 0 && t < frames && j < n ? from[t * n + j] : 0;
    }
}

// Fills the square, with NaN beyond the arrays. It ends with a barrier.
template <int SPAN>
__device__ inline void find_delays(const Lags& in, bool diagonal, Square& out) {
    __shared__ float xs[STEP + SPAN - 1][TILE], ys[STEP][TILE];
    // Between sweeps, each pair's peak waits in shared memory, which leaves the registers to sums.
    __shared__ float afters[TILE][TILE + 1], previouses[TILE][TILE + 1];
    __shared__ int lags[TILE][TILE + 1];
    auto peak_of = [&](int i, int j) {
        return Peak{out.peak[i][j], out.delay[i][j], afters[i][j], previouses[i][j], lags[i][j]};
    };
    // The sign at lag 0 comes first, so where lags take several sweeps, an extra one finds it.
    const bool several = 2 * in.half + 1 > SPAN;
    for (int sweep = several ? -1 : 0; sweep * SPAN <= 2 * in.half; ++sweep) {
        const int first = sweep < 0 ? 0 : sweep * SPAN - in.half;
        float sums[4][SPAN] = {};
        for (i64 t0 = 0; t0 < in.frames; t0 += STEP) {
            load(in.x, in.frames, in.nx, t0 + first, in.top, STEP + SPAN - 1, xs);
            load(in.y, in.frames, in.ny, t0, in.left, STEP, ys);
            __syncthreads();
#pragma unroll
            for (int t = 0; t < STEP; ++t)
#pragma unroll
                for (int p = 0; p < 4; ++p)
#pragma unroll
                    for (int k = 0; k < SPAN; ++k)
                        sums[p][k] += xs[t + k][threadIdx.y + p / 2 * SIDE] *
                                      ys[t][threadIdx.x + p % 2 * SIDE];
            __syncthreads();
        }
#pragma unroll
        for (int p = 0; p < 4; ++p) {
            const int i = threadIdx.y + p / 2 * SIDE, j = threadIdx.x + p % 2 * SIDE;
#pragma unroll
            for (int k = 0; k < SPAN; ++k)
                if (first + k == 0) out.r[i][j] = sums[p][k] * in.shares[0];
            const float sign = (out.r[i][j] > 0) - (out.r[i][j] < 0);
            Peak peak = sweep > 0 ? peak_of(i, j) : Peak{};
#pragma unroll
            for (int k = 0; k < SPAN; ++k) {
                const int lag = first + k;
                if (sweep >= 0 && lag <= in.half)
                    peak.see(sign * sums[p][k] * in.shares[lag < 0 ? -lag : lag], lag, in.half);
            }
            out.peak[i][j] = peak.best, out.delay[i][j] = peak.before, lags[i][j] = peak.lag;
            afters[i][j] = peak.after, previouses[i][j] = peak.previous;
        }
    }
    Peak peaks[4];
    float zero[4];
#pragma unroll
    for (int p = 0; p < 4; ++p) {
        const int i = threadIdx.y + p / 2 * SIDE, j = threadIdx.x + p % 2 * SIDE;
        peaks[p] = peak_of(i, j), zero[p] = out.r[i][j];
    }
    __syncthreads();  // a mirrored pair's cell is another thread's
#pragma unroll
    for (int p = 0; p < 4; ++p) {
        const Peak& found = peaks[p];
        const int i = threadIdx.y + p / 2 * SIDE, j = threadIdx.x + p % 2 * SIDE;
        const float slope = 0.5f * (found.after - found.before);
        const float shift = slope / (2 * found.best - found.before - found.after);
        const float seconds = (found.lag + shift) * in.tr, nan = (float)not_a_number();
        const float height = (found.best + 0.5f * slope * shift) * (zero[p] < 0 ? -1 : 1);
        // Series beyond the arrays are zeros, which peak at the first lag.
        const bool inside = found.lag > -in.half && found.lag < in.half;
        const bool defined = inside && fabsf(seconds) <= in.max_lag;
        if (diagonal && i > j) continue;
        const float delay = diagonal && i == j ? (zero[p] > 0 ? 0 : nan) : defined ? seconds : nan;
        if (diagonal) out.delay[j][i] = -delay;
        out.delay[i][j] = delay, out.peak[i][j] = defined ? height : nan, out.r[i][j] = zero[p];
        if (diagonal) out.peak[j][i] = out.peak[i][j], out.r[j][i] = zero[p];
    }
    __syncthreads();
}

// delays, peaks: nx x ny; peaks only `with_peaks`. The grid covers rows from `top` on.
template <int SPAN>
__global__ void __launch_bounds__(SIDE * SIDE, RESIDENT)
lag_matrices(const float* __restrict__ x, const float* __restrict__ y, i64 frames, i64 nx, i64 ny,
             i64 top, int same, const float* __restrict__ shares, int half, float tr,
             float max_lag, float* __restrict__ delays, float* __restrict__ peaks, int with_peaks) {
    __shared__ Square square;
    const i64 row = top + (i64)blockIdx.y * TILE, column = (i64)blockIdx.x * TILE;
    if (same && column < row) return;
    find_delays<SPAN>({x, y, shares, frames, nx, ny, row, column, half, tr, max_lag},
                      same && column == row, square);
    for (int cell = threadIdx.y * SIDE + threadIdx.x; cell < TILE * TILE; cell += SIDE * SIDE) {
        const int a = cell / TILE, b = cell % TILE;
        if (row + a < nx && column + b < ny) {
            delays[(row + a) * ny + column + b] = square.delay[a][b];
            if (with_peaks) peaks[(row + a) * ny + column + b] = square.peak[a][b];
        }
        if (same && column > row && column + a < nx) {
            delays[(column + a) * ny + row + b] = -square.delay[b][a];
            if (with_peaks) peaks[(column + a) * ny + row + b] = square.peak[b][a];
        }
    }
}

// Each square's four sums for each of its rows and columns; the host adds the squares in order.
//   of_rows: gridDim.x x 4 x (gridDim.y TILE)    of_columns: gridDim.y x 4 x (gridDim.x TILE)
// Both start as zeros, which the squares that are mirrored leave alone.
template <int SPAN>
__global__ void __launch_bounds__(SIDE * SIDE, RESIDENT)
lag_sums(const float* __restrict__ x, const float* __restrict__ y, i64 frames, i64 nx, i64 ny,
         i64 top, int same, const float* __restrict__ shares, int half, float tr, float max_lag,
         float same_r, float* __restrict__ of_rows, float* __restrict__ of_columns) {
    __shared__ Square square;
    const i64 row = top + (i64)blockIdx.y * TILE, column = (i64)blockIdx.x * TILE;
    if (same && column < row) return;
    const bool diagonal = same && column == row;
    find_delays<SPAN>({x, y, shares, frames, nx, ny, row, column, half, tr, max_lag}, diagonal,
                      square);
    const int thread = threadIdx.y * SIDE + threadIdx.x;
    for (int cell = thread; cell < TILE * TILE; cell += SIDE * SIDE) {
        float& r = square.r[cell / TILE][cell % TILE];
        const float tangent = sinpif(0.5f * fabsf(r)) / sinpif(0.5f * (1 - fabsf(r)));
        r = fabsf(r) < same_r ? tangent * tangent : 0;
    }
    __syncthreads();

    // Each of the eight warps takes one of the four sums, along the rows or down the columns.
    const int lane = thread % TILE, which = thread / TILE % 4;
    const bool down = thread >= 4 * TILE;
    if (down && diagonal) return;
    float sum = 0;
    for (int k = 0; k < TILE; ++k) {
        const float delay = down ? -square.delay[k][lane] : square.delay[lane][k];
        const float weight = down ? square.r[k][lane] : square.r[lane][k];
        if (delay == delay) sum += (which % 2 ? 1 : delay) * (which / 2 ? weight : 1);
    }
    if (down)
        of_columns[(((i64)blockIdx.y * 4 + which) * gridDim.x + blockIdx.x) * TILE + lane] = sum;
    else of_rows[(((i64)blockIdx.x * 4 + which) * gridDim.y + blockIdx.y) * TILE + lane] = sum;
}
