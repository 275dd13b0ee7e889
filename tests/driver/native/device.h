// What translated kernels (C) and the driver (C++) both need to know.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;

// Device memory lies at a fixed address, so that checking an access takes few instructions.
#define ARENA 0x500000000000ULL
#define ARENA_BYTES (1ULL << 40)

// Allocations start on a granule. The shadow says how many bytes of each granule are allocated.
#define GRANULE 512
#define SHADOW ((u16*)(ARENA + ARENA_BYTES))
#define SHADOW_BYTES (ARENA_BYTES / GRANULE * sizeof(u16))

#define MOST_SHARED_BYTES 49152

// The codes of cudaError_t that a kernel can cause.
enum { ILLEGAL_ADDRESS = 700, DEADLOCK = 702, ASSERTION = 710, TRAP = 715, MISALIGNED = 716 };

enum Rounding { ROUND_DOWN, ROUND_UP, ROUND_TO_ZERO };
enum Operation { OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_FMA, OP_CVT, OP_SQRT };

enum Schedule {
    IN_TURN,    // no thread waits for another, so each runs to its end on one stack
    AS_FIBERS,  // threads give way at barriers and warp operations
    IN_STEP,    // and also at each label and each access to global memory
};

// PTX's special registers.
typedef struct {
    u32 tid[3], ntid[3], ctaid[3], nctaid[3];
    u32 lane, warp;
    u32 shared_bytes;
} Thread;

typedef struct {
    void (*run)(void** arguments);
    enum Schedule schedule;
    u32 static_shared_bytes;
    u32 most_threads;
    u32 parameters;
    const u32* parameter_bytes;
} Kernel;

#ifdef __cplusplus
extern "C" {
#endif

extern Thread* device_thread;  // the one that is running
extern char device_shared[MOST_SHARED_BYTES];

// Wait for the block, and return how many of its threads voted yes.
u32 device_barrier(u32 vote);
// Wait for the lanes in the mask. Fill `all` with their values, and return which took part.
u32 device_exchange(u32 mask, u64 value, u64* all);
// Give way to threads that are at an earlier place in the kernel.
void device_step(int place);
// Whether an address is in a thread's stack or in the block's shared memory.
int device_is_private(u64 address);
double device_round(enum Operation, enum Rounding, int is_float, double a, double b, double c);
void device_exit(void) __attribute__((noreturn));
void device_fault(int code, const char* what, u64 address) __attribute__((noreturn));

#ifdef __cplusplus
}
#endif
