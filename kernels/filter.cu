// Zero-phase filtering for a batch of denoisers, in place; `ZeroPhase` has the definition.
//   work: (T of each denoiser) x width
// A thread takes one series forward and then backward, with its state in registers. A block takes
// neighbouring series, and blockIdx.y counts denoisers. Loops over sections are unrolled to the
// capacity MOST, since an array that is indexed at run time would leave the registers.

constexpr int RUN = 4;  // frames loaded together, so that the recursion waits once for them all

// state = matrix (2S x edge) times `edge` frames.
template <int MOST>
__device__ inline void state_from(const double* matrix, int sections, i64 edge, const double* w,
                                  i64 width, double (&state)[2 * MOST]) {
#pragma unroll
    for (int i = 0; i < 2 * MOST; ++i) state[i] = 0;
#pragma unroll 1
    for (i64 t = 0; t < edge; ++t) {
        const double value = w[t * width];
#pragma unroll
        for (int i = 0; i < 2 * MOST; ++i)
            if (i < 2 * sections) state[i] += matrix[i * edge + t] * value;
    }
}

// One pass of transposed direct form II over w[0], w[step], w[2 step], ...
template <int MOST>
__device__ inline void filter_pass(const double* coefficients, int sections, double* w, i64 step,
                                   i64 frames, double (&state)[2 * MOST]) {
    for (i64 first = 0; first < frames; first += RUN) {
        const int run = (int)lesser<i64>(RUN, frames - first);
        double values[RUN];
#pragma unroll
        for (int f = 0; f < RUN; ++f) values[f] = f < run ? w[(first + f) * step] : 0;
#pragma unroll
        for (int s = 0; s < MOST; ++s) {
            if (s >= sections) continue;
            const double* c = coefficients + 6 * s;
            const double b0 = c[0], b1 = c[1], b2 = c[2], a1 = c[4], a2 = c[5];
#pragma unroll
            for (int f = 0; f < RUN; ++f) {
                if (f >= run) continue;
                const double y = b0 * values[f] + state[2 * s];
                state[2 * s] = b1 * values[f] - a1 * y + state[2 * s + 1];
                state[2 * s + 1] = b2 * values[f] - a2 * y;
                values[f] = y;
            }
        }
#pragma unroll
        for (int f = 0; f < RUN; ++f)
            if (f < run) w[(first + f) * step] = values[f];
    }
}

template <int MOST>
__global__ void zero_phase(double* __restrict__ work, i64 width, const i64* __restrict__ plans,
                           const double* __restrict__ reals) {
    const i64* plan = plans + blockIdx.y * PLAN_FIELDS;
    const i64 j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const int sections = (int)plan[SECTIONS];
    if (j >= width || sections == 0) return;
    const i64 frames = plan[FRAMES], edge = plan[EDGE];
    const double* coefficients = reals + plan[COEFFICIENTS];
    const double* carry = reals + plan[CARRY];
    double* w = work + plan[WORK_ROW] * width + j;

    double forward[2 * MOST], backward[2 * MOST];
    state_from<MOST>(reals + plan[HEAD], sections, edge, w, width, forward);
    state_from<MOST>(reals + plan[TAIL], sections, edge, w + (frames - edge) * width, width,
                     backward);
    filter_pass<MOST>(coefficients, sections, w, width, frames, forward);
#pragma unroll
    for (int i = 0; i < 2 * MOST; ++i) {
        if (i >= 2 * sections) continue;
#pragma unroll
        for (int k = 0; k < 2 * MOST; ++k)
            if (k < 2 * sections) backward[i] += carry[i * 2 * sections + k] * forward[k];
    }
    filter_pass<MOST>(coefficients, sections, w + (frames - 1) * width, -width, frames, backward);
}
