// Extends a CRC32C by some bytes.
//   bytes: n    powers: x^(8 * 2^k), for each k    before: the CRC so far    out: starts as all ones
// A CRC is a polynomial over GF(2), modulo Castagnoli's, and is linear: the word at byte o adds
// itself times x^(8 (n - o)). So a thread takes every THREADS-th word of its block's stretch by
// Horner's rule, which keeps reads coalesced, and all shares are added by XOR, in any order.

constexpr int THREADS = 256, LOG_STRIDE_BYTES = 10, WORDS_A_THREAD = 64;
static_assert(4 * THREADS == 1 << LOG_STRIDE_BYTES, "a stride is a word for each thread");

// The highest bit is the coefficient of x^0.
__device__ inline unsigned times(unsigned a, unsigned b) {
    unsigned product = 0;
    for (; a; a <<= 1) {
        if (a >> 31) product ^= b;
        b = (b >> 1) ^ (b & 1 ? 0x82F63B78u : 0u);
    }
    return product;
}

__device__ inline unsigned word_at(const u8* bytes, i64 n, i64 offset) {
    unsigned word = 0;
    for (int k = 0; k < 4 && offset + k < n; ++k) word |= (unsigned)bytes[offset + k] << 8 * k;
    return word;
}

__global__ void extend_checksum(const u8* __restrict__ bytes, i64 n, const int* __restrict__ powers,
                                const int* __restrict__ before, int* __restrict__ out) {
    __shared__ unsigned strided[4][THREADS];  // each value of each byte, moved on by one stride
    for (int k = 0; k < 4; ++k)
        strided[k][threadIdx.x] = times(threadIdx.x << 8 * k, powers[LOG_STRIDE_BYTES]);
    __syncthreads();
    i64 offset = 4 * ((i64)blockIdx.x * THREADS * WORDS_A_THREAD + threadIdx.x), last = n;
    unsigned share = 0;
    for (int step = 0; step < WORDS_A_THREAD && offset < n; ++step, offset += 4 * THREADS) {
        share = strided[0][share & 255] ^ strided[1][share >> 8 & 255] ^
                strided[2][share >> 16 & 255] ^ strided[3][share >> 24];
        share ^= word_at(bytes, n, last = offset) ^ (offset == 0 ? ~*before : 0);
    }
    for (int k = 0; (n - last) >> k; ++k)
        if ((n - last) >> k & 1) share = times(share, powers[k]);
    for (int flip = WARP / 2; flip; flip /= 2) share ^= __shfl_xor_sync(0xffffffff, share, flip);
    if (threadIdx.x % WARP == 0) atomicXor(out, (int)share);
}
