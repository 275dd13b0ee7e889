// Runs CUDA kernels on the host, with a fiber for each thread.
//
// A launch runs twice, on copies of its arrays. The first pass takes blocks, warps and lanes in
// ascending order, with each array ending at an unreadable page. The second descends, with each
// array starting at one. So an overrun faults, and a race makes the passes disagree.
#include <math.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
#define __syncthreads() emulator::wait(__LINE__)
// Shared memory is this library's .bss, which is poisoned before each block. All else is in .data.
#define __shared__ static
#define STATE static __attribute__((section(".data")))
extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

struct uint3 { unsigned x, y, z; };
struct __align__(16) float4 { float x, y, z, w; };
STATE uint3 threadIdx, blockIdx, blockDim, gridDim;

// Saves the callee's registers on this stack, stores its top in *from, and resumes the stack `to`.
extern "C" __attribute__((visibility("hidden"))) void swap_stacks(void** from, void* to);
#if defined(__x86_64__)
constexpr int FRAME_WORDS = 8, RETURN_WORD = 6;
asm(".text; swap_stacks: push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov %rsi, %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax");
#elif defined(__aarch64__)
constexpr int FRAME_WORDS = 20, RETURN_WORD = 1;
#define PAIRS(op)                                                                            \
    op " x29, x30, [sp];" op " x19, x20, [sp, 16];" op " x21, x22, [sp, 32];"                \
    op " x23, x24, [sp, 48];" op " x25, x26, [sp, 64];" op " x27, x28, [sp, 80];"            \
    op " d8, d9, [sp, 96];" op " d10, d11, [sp, 112];" op " d12, d13, [sp, 128];"            \
    op " d14, d15, [sp, 144];"
asm(".text; swap_stacks: sub sp, sp, 160;" PAIRS("stp") "mov x2, sp; str x2, [x0]; mov sp, x1;"
    PAIRS("ldp") "add sp, sp, 160; ret");
#endif

namespace emulator {

constexpr int LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 33 * 1024, MOST_ARGUMENTS = 32;
enum Place { NEW = 0, DONE = -1, WARP_BARRIER = -2 };  // or the line of a __syncthreads

struct Fiber { void* top; char* stack; int place; uint3 index; unsigned long long sent, seen; };
STATE Fiber* fibers;
STATE Fiber* current;
STATE char** spare_stacks;
STATE int spare;
STATE void* scheduler;
STATE void (*kernel)(void**);
STATE void* arguments[MOST_ARGUMENTS];
STATE sigjmp_buf escape;
STATE const char* fault;

[[noreturn]] inline void fail(const char* why) {
    fault = why;
    siglongjmp(escape, 1);
}

inline void wait(int place) {
    current->place = place;
    swap_stacks(&current->top, scheduler);
}

inline void start() {
    kernel(arguments);
    wait(DONE);
}

inline void resume(Fiber& fiber) {
    if (fiber.place == NEW) {
        fiber.stack = spare_stacks[--spare];
        void** frame = (void**)(fiber.stack + STACK_BYTES) - FRAME_WORDS;
        frame[RETURN_WORD] = (void*)start;
        fiber.top = frame;
    }
    current = &fiber;
    threadIdx = fiber.index;
    swap_stacks(&scheduler, fiber.top);
    if (fiber.place == DONE) spare_stacks[spare++] = fiber.stack;
}

// A warp runs as far ahead of the others as the barriers let it.
inline void run_warp(Fiber* warp, int lanes, bool descending) {
    for (;;) {
        int waiting = 0;
        for (int i = 0; i < lanes; ++i) {
            Fiber& fiber = warp[descending ? lanes - 1 - i : i];
            resume(fiber);
            waiting += fiber.place == WARP_BARRIER;
        }
        if (waiting == 0) return;
        if (waiting != LANES) fail("divergent barrier: only part of a warp reached a warp operation");
        for (int i = 0; i < lanes; ++i) warp[i].seen = warp[i].sent;
    }
}

inline void run_block(int threads, bool descending) {
    memset(__bss_start, 0xff, _end - __bss_start);
    for (int t = 0; t < threads; ++t) fibers[t].place = NEW;
    const int warps = (threads + LANES - 1) / LANES;
    while (fibers[0].place != DONE) {
        for (int w = 0; w < warps; ++w) {
            const int first = (descending ? warps - 1 - w : w) * LANES;
            run_warp(fibers + first, threads - first < LANES ? threads - first : LANES, descending);
        }
        for (int t = 1; t < threads; ++t)
            if (fibers[t].place != fibers[0].place)
                fail("divergent barrier: the threads of a block did not meet at one __syncthreads");
    }
}

inline uint3 unravel(unsigned long long i, uint3 shape) {
    return {unsigned(i % shape.x), unsigned(i / shape.x % shape.y), unsigned(i / shape.x / shape.y)};
}

inline void run_grid(bool descending) {
    const int threads = blockDim.x * blockDim.y * blockDim.z;
    const unsigned long long blocks = 1ull * gridDim.x * gridDim.y * gridDim.z;
    for (int t = 0; t < threads; ++t) fibers[t].index = unravel(t, blockDim);
    for (unsigned long long b = 0; b < blocks; ++b) {
        blockIdx = unravel(descending ? blocks - 1 - b : b, gridDim);
        run_block(threads, descending);
    }
}

// A copy of an array between unreadable pages, touching the one after it or the one before.
struct Guarded {
    char *mapping = nullptr, *data;
    size_t length;

    void hold(const void* source, size_t bytes, bool at_start) {
        const size_t page = sysconf(_SC_PAGESIZE), moat = size_t(1) << 26;
        const size_t room = (bytes + page - 1) / page * page;
        length = room + 2 * moat;
        mapping = (char*)mmap(nullptr, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        mprotect(mapping + moat, room, PROT_READ | PROT_WRITE);
        data = (char*)memcpy(mapping + moat + (at_start ? 0 : room - bytes), source, bytes);
    }
    ~Guarded() { if (mapping) munmap(mapping, length); }
};

template <typename T>
void describe(char*& text) {
    using Value = std::remove_pointer_t<T>;
    const char* use = !std::is_pointer_v<T> ? "value" : std::is_const_v<Value> ? "read" : "write";
    const char kind = std::is_floating_point_v<Value> ? 'f' : std::is_signed_v<Value> ? 'i' : 'u';
    text += sprintf(text, "%s:%c%zu ", use, kind, sizeof(Value));
}

template <typename... A, size_t... I>
void unpack(void (*function)(A...), void** values, std::index_sequence<I...>) {
    function(*(A*)values[I]...);
}

// Writes a kernel's C signature into `text`, and returns a function that calls it.
template <auto KERNEL, typename... A>
void* expose(void (*)(A...), char* text) {
    (describe<A>(text), ...);
    return (void*)+[](void** values) { unpack(KERNEL, values, std::index_sequence_for<A...>{}); };
}

template <typename T>
const Fiber* exchange(unsigned mask, T value) {
    if (mask != 0xffffffffu) fail("only whole-warp masks are emulated");
    current->sent = 0;
    memcpy(&current->sent, &value, sizeof value);
    wait(WARP_BARRIER);
    return fibers + (current - fibers) / LANES * LANES;
}

template <typename To, typename From>
To bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

}  // namespace emulator

// `bytes` is -1 for a scalar. Returns what went wrong, or null.
extern "C" __attribute__((visibility("default"))) const char* emulate(
    void (*function)(void**), const uint3* shapes, int count, void** values, const long* bytes,
    const bool* written) {
    using namespace emulator;
    STATE char* stacks;
    if (!fibers) {
        fibers = (Fiber*)calloc(MOST_THREADS, sizeof(Fiber));
        spare_stacks = (char**)calloc(MOST_THREADS, sizeof(char*));
        stacks = (char*)aligned_alloc(1024, MOST_THREADS * STACK_BYTES);
    }
    for (spare = 0; spare < MOST_THREADS; ++spare) spare_stacks[spare] = stacks + spare * STACK_BYTES;
    kernel = function, gridDim = shapes[0], blockDim = shapes[1], fault = nullptr;

    Guarded copies[2][MOST_ARGUMENTS];
    for (int i = 0; i < count; ++i)
        for (int pass = 0; pass < 2 && bytes[i] >= 0; ++pass)
            copies[pass][i].hold(values[i], bytes[i], pass);
    struct sigaction guard = {}, before;
    guard.sa_handler = [](int) { fail("overrun: memory outside an array was touched"); };
    sigaction(SIGSEGV, &guard, &before);
    if (sigsetjmp(escape, 1) == 0) {
        for (int pass = 0; pass < 2; ++pass) {
            for (int i = 0; i < count; ++i)
                arguments[i] = bytes[i] < 0 ? values[i] : &copies[pass][i].data;
            run_grid(pass);
        }
    }
    sigaction(SIGSEGV, &before, nullptr);
    for (int i = 0; i < count && !fault; ++i) {
        if (!written[i]) continue;
        if (memcmp(copies[0][i].data, copies[1][i].data, bytes[i]))
            return "race: the result depends on the order of the threads";
        memcpy(values[i], copies[0][i].data, bytes[i]);
    }
    return fault;
}

inline void __syncwarp(unsigned mask = 0xffffffffu) { emulator::exchange(mask, 0); }

inline unsigned __ballot_sync(unsigned mask, int predicate) {
    const emulator::Fiber* warp = emulator::exchange(mask, predicate != 0);
    unsigned votes = 0;
    for (int lane = 0; lane < emulator::LANES; ++lane) votes |= unsigned(warp[lane].seen) << lane;
    return votes;
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int flip) {
    const emulator::Fiber* warp = emulator::exchange(mask, value);
    return emulator::bits<T>(warp[(emulator::current - warp) ^ flip].seen);
}

template <typename T>
T atomicAdd(T* place, T value) { return std::exchange(*place, *place + value); }

inline int atomicXor(int* place, int value) { return std::exchange(*place, *place ^ value); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline float __int_as_float(int x) { return emulator::bits<float>(x); }
inline double __longlong_as_double(long long x) { return emulator::bits<double>(x); }
inline float sinpif(float x) { return sin(M_PI * x); }

// NVRTC has neither these nor the headers that brought them in.
#undef INFINITY
#undef NAN
