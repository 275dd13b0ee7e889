// The cuSOLVER that CuPy's `solve` uses: LU in float64, of square column-major matrices.
#include <cmath>
#include <utility>

#include "state.h"
#include "streams.h"

namespace simulated {

constexpr int SOLVER_INVALID_VALUE = 3;

struct SolverHandle {
    cudaStream_t stream = nullptr;
};

// As in LAPACK, pivots count from 1, and so does the result: the first zero pivot, if any.
static int factorise(s64 n, double* a, s64 lda, int* pivots) {
    int first_zero = 0;
    for (s64 j = 0; j < n; j++) {
        double* column = a + j * lda;
        s64 pivot = j;
        for (s64 i = j + 1; i < n; i++)
            if (std::fabs(column[i]) > std::fabs(column[pivot]))
                pivot = i;
        pivots[j] = pivot + 1;
        for (s64 other = 0; other < n; other++)
            std::swap(a[other * lda + j], a[other * lda + pivot]);
        if (column[j] == 0) {
            if (!first_zero)
                first_zero = j + 1;
            continue;
        }
        for (s64 i = j + 1; i < n; i++)
            column[i] /= column[j];
        for (s64 later = j + 1; later < n; later++)
            for (s64 i = j + 1; i < n; i++)
                a[later * lda + i] -= column[i] * a[later * lda + j];
    }
    return first_zero;
}

static void substitute(s64 n, const double* lu, s64 lda, const int* pivots, double* x) {
    for (s64 j = 0; j < n; j++)
        std::swap(x[j], x[pivots[j] - 1]);
    for (s64 j = 0; j < n; j++)
        for (s64 i = j + 1; i < n; i++)
            x[i] -= lu[j * lda + i] * x[j];
    for (s64 j = n - 1; j >= 0; j--) {
        x[j] /= lu[j * lda + j];
        for (s64 i = 0; i < j; i++)
            x[i] -= lu[j * lda + i] * x[j];
    }
}

}  // namespace simulated

using namespace simulated;

extern "C" {

int cusolverDnCreate(SolverHandle** handle) {
    ENTER;
    *handle = new SolverHandle;
    return 0;
}

int cusolverDnDestroy(SolverHandle* handle) {
    delete handle;
    return 0;
}

int cusolverDnSetStream(SolverHandle* handle, cudaStream_t stream) {
    handle->stream = stream;
    return 0;
}

int cusolverDnDgetrf_bufferSize(SolverHandle*, int, int, double*, int, int* workspace_size) {
    *workspace_size = 64;
    return 0;
}

int cusolverDnDgetrf(
    SolverHandle* handle, int m, int n, double* a, int lda, double* /*workspace*/,
    int* pivots, int* info
) {
    ENTER;
    if (m != n)
        return SOLVER_INVALID_VALUE;
    state.counters["factorisations"]++;
    enqueue(handle->stream, [=] { *info = factorise(n, a, lda, pivots); });
    return 0;
}

int cusolverDnDgetrs(
    SolverHandle* handle, int transposes, int n, int columns, double* lu, int lda,
    int* pivots, double* b, int ldb, int* info
) {
    ENTER;
    if (transposes)
        return SOLVER_INVALID_VALUE;
    enqueue(handle->stream, [=] {
        *info = 0;
        for (s64 column = 0; column < columns; column++)
            substitute(n, lu, lda, pivots, b + column * ldb);
    });
    return 0;
}

}  // extern "C"
