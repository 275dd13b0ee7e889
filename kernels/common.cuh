// The loader puts this text before every .cu file. NVRTC has no standard headers.
// Matrices are frames x series in row order, so neighbouring threads take neighbouring series.

typedef long long i64;
typedef unsigned char u8;

constexpr int WARP = 32;

template <typename T>
__device__ inline T lesser(T a, T b) { return b < a ? b : a; }

template <typename T>
__device__ inline T greater(T a, T b) { return b > a ? b : a; }

__device__ inline i64 pieces(i64 count, i64 size) { return (count + size - 1) / size; }

__device__ inline float infinity() { return __int_as_float(0x7f800000); }

__device__ inline double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

// Gives every thread the sum over its column (threadIdx.x) of a two-dimensional block, added in
// a fixed order. `scratch` holds a value for each thread, and is free again on return.
__device__ inline double column_sum(double value, double* scratch) {
    scratch[threadIdx.y * blockDim.x + threadIdx.x] = value;
    __syncthreads();
    double sum = 0;
    for (int y = 0; y < blockDim.y; ++y) sum += scratch[y * blockDim.x + threadIdx.x];
    __syncthreads();
    return sum;
}

// The same over a whole one-dimensional block of whole warps.
__device__ inline double block_sum(double value, double* scratch) {
    scratch[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < WARP) {
        for (int i = threadIdx.x + WARP; i < blockDim.x; i += WARP) value += scratch[i];
        scratch[threadIdx.x] = value;
    }
    __syncthreads();
    double sum = 0;
    for (int i = 0; i < WARP; ++i) sum += scratch[i];
    __syncthreads();
    return sum;
}

// A batch of denoisers is one row of `plans` each, with these columns, and two pools: `indices`
// and `reals`. `Plan` in denoise.py has the same fields in the same order.
enum PlanField {
    FRAMES,        // T
    KEPT_FRAMES,   // K
    WORK_ROW,      // where its T rows of the work array start
    BETA_ROW,      // where its rows of regression coefficients start
    OUT_ROW,       // where its K rows of the result start
    ORIGIN_ROW,    // the row of x that is subtracted from all
    KEPT,          // indices: K frames
    FILL_STARTS,   // indices: T + 1 offsets into the next two
    FILL_ROWS,     // indices: rows of x
    FILL_WEIGHTS,  // reals
    BEFORE_RANK,   // P
    BEFORE_BASIS,  // reals: T x P
    BEFORE_DUAL,   // reals: T x P
    AFTER_RANK,    // Q
    AFTER_BASIS,   // reals: T x Q, zero in the gaps
    SECTIONS,      // S
    EDGE,          // m
    COEFFICIENTS,  // reals: S x 6
    HEAD,          // reals: 2S x m
    CARRY,         // reals: 2S x 2S
    TAIL,          // reals: 2S x m
    PLAN_FIELDS
};
