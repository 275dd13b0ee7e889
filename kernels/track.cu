// Follows each voxel through a block of frames, as a scan streams past.
//   x, squares: frames x series    last, changes, missing: series, carried from block to block
// A thread takes one voxel; a block takes neighbouring voxels. `squares` gets each squared change.

__global__ void track_frames(float* __restrict__ x, i64 frames, i64 series, int is_first,
                             int zero_missing, float* __restrict__ last, int* __restrict__ changes,
                             int* __restrict__ missing, float* __restrict__ squares) {
    const i64 j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (j >= series) return;
    float before = last[j];
    int changed = 0, missed = 0;
    for (i64 t = 0; t < frames; ++t) {
        float value = x[t * series + j];
        if (zero_missing && !(fabsf(value) < infinity())) {
            x[t * series + j] = value = 0;
            ++missed;
        }
        if (is_first && t == 0) before = value;
        const float step = value - before;
        squares[t * series + j] = step * step;
        changed += value != before;
        before = value;
    }
    last[j] = before;
    changes[j] += changed;
    missing[j] += missed;
}
