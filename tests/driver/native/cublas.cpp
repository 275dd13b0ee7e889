// The cuBLAS that CuPy's products use, which refuses what the real one refuses. Matrices are
// column-major. Alpha and beta are ignored, since CuPy's operators always pass 1 and 0.
#include <library_types.h>

#include <algorithm>

#include "memory.h"
#include "state.h"
#include "streams.h"

namespace simulated {

constexpr int BLAS_INVALID_VALUE = 7;

struct BlasHandle {
    cudaStream_t stream = nullptr;
};

// C = A B, where C is m x n and the sum has k terms.
struct Product {
    int transposes_a, transposes_b;
    s64 m, n, k;
    s64 lda, ldb, ldc;

    bool is_valid() const {
        if (m < 0 || n < 0 || k < 0)
            return false;
        s64 a_rows = transposes_a ? k : m;
        s64 b_rows = transposes_b ? n : k;
        return lda >= std::max(1LL, a_rows) && ldb >= std::max(1LL, b_rows)
               && ldc >= std::max(1LL, m);
    }
};

template <class T>
struct Matrices {
    const T* a;
    const T* b;
    T* c;
};

template <class T>
static bool is_allocated(const T* matrix, s64 rows, s64 columns, s64 leading, bool is_transposed) {
    if (is_transposed)
        std::swap(rows, columns);
    return !rows || !columns || is_on_device(matrix, sizeof(T) * (leading * (columns - 1) + rows));
}

template <class T>
static void transpose(s64 m, s64 n, const T* from, s64 from_leading, T* to, s64 to_leading) {
    for (s64 j = 0; j < n; j++)
        for (s64 i = 0; i < m; i++)
            to[j * to_leading + i] = from[i * from_leading + j];
}

template <class T>
static void multiply(const Product& product, Matrices<T> matrices) {
    auto [transposes_a, transposes_b, m, n, k, lda, ldb, ldc] = product;
    auto [a, b, c] = matrices;
    if (!is_allocated(a, m, k, lda, transposes_a) || !is_allocated(b, k, n, ldb, transposes_b)
        || !is_allocated(c, m, n, ldc, false))
        return report_fault(ILLEGAL_ADDRESS, "a product is out of bounds");
    // The inner loop is vectorised only if A's columns are contiguous.
    std::vector<T> transposed(transposes_a ? m * k : 0);
    if (transposes_a) {
        transpose(m, k, a, lda, transposed.data(), m);
        a = transposed.data();
        lda = m;
    }
    for (s64 j = 0; j < n; j++) {
        T* __restrict column = c + j * ldc;
        std::fill_n(column, m, 0);
        for (s64 term = 0; term < k; term++) {
            T weight = transposes_b ? b[term * ldb + j] : b[j * ldb + term];
            for (s64 i = 0; i < m; i++)
                column[i] += weight * a[term * lda + i];
        }
    }
}

// `item` is called when the work runs, as its pointers may be the result of earlier work.
template <class T>
static int enqueue_products(
    BlasHandle* handle, Product product, int batch, std::function<Matrices<T>(s64)> item
) {
    ENTER;
    if (!product.is_valid())
        return BLAS_INVALID_VALUE;
    double operations = 2.0 * product.m * product.n * product.k * batch;
    state.counters["products"]++;
    state.counters[sizeof(T) == 8 ? "float64 operations" : "float32 operations"] += operations;
    enqueue(handle->stream, [=] {
        Stopwatch stopwatch("seconds in products");
        for (s64 i = 0; i < batch && !state.fault; i++)
            multiply(product, item(i));
    });
    return 0;
}

template <class T>
static int enqueue_strided(
    BlasHandle* handle, Product product, int batch,
    void* a, s64 stride_a, void* b, s64 stride_b, void* c, s64 stride_c
) {
    return enqueue_products<T>(handle, product, batch, [=](s64 i) {
        return Matrices<T>{(T*)a + i * stride_a, (T*)b + i * stride_b, (T*)c + i * stride_c};
    });
}

template <class T>
static int enqueue_listed(BlasHandle* handle, Product product, int batch, T** a, T** b, T** c) {
    return enqueue_products<T>(handle, product, batch, [=](s64 i) {
        return Matrices<T>{a[i], b[i], c[i]};
    });
}

// CuPy uses geam only to transpose.
template <class T>
static int enqueue_transpose(
    BlasHandle* handle, int transposes_a, int m, int n, const T* a, int lda, T* c, int ldc
) {
    ENTER;
    if (!transposes_a || lda < std::max(1, n) || ldc < std::max(1, m))
        return BLAS_INVALID_VALUE;
    enqueue(handle->stream, [=] { transpose(m, n, a, lda, c, ldc); });
    return 0;
}

}  // namespace simulated

using namespace simulated;

extern "C" {

int cublasCreate_v2(BlasHandle** handle) {
    ENTER;
    state.counters["cuBLAS handles"]++;
    *handle = new BlasHandle;
    return 0;
}

int cublasDestroy_v2(BlasHandle* handle) {
    delete handle;
    return 0;
}

int cublasSetStream_v2(BlasHandle* handle, cudaStream_t stream) {
    handle->stream = stream;
    return 0;
}

// An inline function of cublas_api.h calls this.
int cublasGetMathMode(BlasHandle*, int* mode) {
    *mode = 0;
    return 0;
}

int cublasGemmStridedBatchedEx(
    BlasHandle* handle, int transposes_a, int transposes_b, int m, int n, int k, void* /*alpha*/,
    void* a, cudaDataType type, int lda, s64 stride_a,
    void* b, cudaDataType, int ldb, s64 stride_b, void* /*beta*/,
    void* c, cudaDataType, int ldc, s64 stride_c,
    int batch, int /*compute_type*/, int /*algorithm*/
) {
    if (type != CUDA_R_32F && type != CUDA_R_64F)
        return BLAS_INVALID_VALUE;
    Product product = {transposes_a, transposes_b, m, n, k, lda, ldb, ldc};
    auto strided = type == CUDA_R_32F ? enqueue_strided<float> : enqueue_strided<double>;
    return strided(handle, product, batch, a, stride_a, b, stride_b, c, stride_c);
}

int cublasGemmEx(
    BlasHandle* handle, int transposes_a, int transposes_b, int m, int n, int k, void* alpha,
    void* a, cudaDataType a_type, int lda,
    void* b, cudaDataType b_type, int ldb, void* beta,
    void* c, cudaDataType c_type, int ldc,
    int compute_type, int algorithm
) {
    return cublasGemmStridedBatchedEx(
        handle, transposes_a, transposes_b, m, n, k, alpha,
        a, a_type, lda, 0,
        b, b_type, ldb, 0, beta,
        c, c_type, ldc, 0,
        1, compute_type, algorithm
    );
}

int cublasSgemmBatched(
    BlasHandle* handle, int transposes_a, int transposes_b, int m, int n, int k, void* /*alpha*/,
    float** a, int lda, float** b, int ldb, void* /*beta*/, float** c, int ldc, int batch
) {
    Product product = {transposes_a, transposes_b, m, n, k, lda, ldb, ldc};
    return enqueue_listed(handle, product, batch, a, b, c);
}

int cublasDgemmBatched(
    BlasHandle* handle, int transposes_a, int transposes_b, int m, int n, int k, void* /*alpha*/,
    double** a, int lda, double** b, int ldb, void* /*beta*/, double** c, int ldc, int batch
) {
    Product product = {transposes_a, transposes_b, m, n, k, lda, ldb, ldc};
    return enqueue_listed(handle, product, batch, a, b, c);
}

int cublasSgeam(
    BlasHandle* handle, int transposes_a, int /*transposes_b*/, int m, int n, void* /*alpha*/,
    float* a, int lda, void* /*beta*/, void* /*b*/, int /*ldb*/, float* c, int ldc
) {
    return enqueue_transpose(handle, transposes_a, m, n, a, lda, c, ldc);
}

int cublasDgeam(
    BlasHandle* handle, int transposes_a, int /*transposes_b*/, int m, int n, void* /*alpha*/,
    double* a, int lda, void* /*beta*/, void* /*b*/, int /*ldb*/, double* c, int ldc
) {
    return enqueue_transpose(handle, transposes_a, m, n, a, lda, c, ldc);
}

}  // extern "C"
