// What translated kernels call. Registers hold bits, whatever their type in PTX.
#pragma once

#include "device.h"

#ifdef LONG_KERNEL
#define INLINE static inline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

// ---- Bits as floating-point numbers, and back.

typedef union { u16 bits; _Float16 value; } Half;
typedef union { u32 bits; float value; } Single;
typedef union { u64 bits; double value; } Double;

INLINE float as_f16(u16 bits) {
    return (Half){.bits = bits}.value;
}

INLINE float as_f32(u32 bits) {
    return (Single){.bits = bits}.value;
}

INLINE double as_f64(u64 bits) {
    return (Double){.bits = bits}.value;
}

INLINE u16 f16_bits(_Float16 value) {
    return (Half){.value = value}.bits;
}

// A GPU has one float32 NaN.
INLINE u32 f32_bits(float value) {
    return value != value ? 0x7fffffff : (Single){.value = value}.bits;
}

INLINE u64 f64_bits(double value) {
    return (Double){.value = value}.bits;
}

// CuPy adds -ftz=true to all code, so float32's subnormal numbers are zero here as on a GPU.
// The g++ build of tests/emulator keeps them.
INLINE u32 flush_to_zero(u32 bits) {
    return bits & 0x7f800000 ? bits : bits & 0x80000000;
}

INLINE float saturate(float x) {
    return x > 0 ? (x < 1 ? x : 1) : 0;
}

// ---- Checked addresses.

// The linker's bounds of this shared object, which holds the module's own variables.
extern char __ehdr_start[] __attribute__((visibility("hidden")));
extern char _end[] __attribute__((visibility("hidden")));

static void* unallocated_address(u64 address, u64 size, int is_generic) {
    if (address & (size - 1))
        device_fault(MISALIGNED, "misaligned address", address);
    if (address >= (u64)__ehdr_start && address < (u64)_end)
        return (void*)address;
    if (is_generic && device_is_private(address))
        return (void*)address;
    device_fault(ILLEGAL_ADDRESS, "illegal address", address);
}

// CuPy's pool cuts many arrays from one allocation and rounds their sizes up, so most overruns
// show only under set_allocator(None).
INLINE void* global_address(u64 address, u64 size, int is_generic) {
    u64 last = address + size - 1 - ARENA;
    if (last < ARENA_BYTES && !(address & (size - 1)) && SHADOW[last / GRANULE] > last % GRANULE)
        return (void*)address;
    return unallocated_address(address, size, is_generic);
}

INLINE void* shared_address(u32 offset, u32 size) {
    if ((u64)offset + size > device_thread->shared_bytes || offset & (size - 1))
        device_fault(ILLEGAL_ADDRESS, "bad shared address", offset);
    return device_shared + offset;
}

// ---- Instructions on bits, under their names in PTX.

INLINE u64 low_bits(u32 count) {
    return count > 63 ? ~0ULL : (1ULL << count) - 1;
}

// Each nibble of the selector picks a byte, or with its top bit set that byte's sign.
INLINE u32 prmt(u32 low, u32 high, u32 selector) {
    u64 bytes = (u64)high << 32 | low;
    u32 result = 0;
    for (int i = 0; i < 4; i++) {
        u32 nibble = selector >> 4 * i;
        u8 byte = bytes >> 8 * (nibble & 7);
        if (nibble & 8)
            byte = (s8)byte >> 7;
        result |= (u32)byte << 8 * i;
    }
    return result;
}

INLINE u32 lop3(u32 a, u32 b, u32 c, u32 truth_table) {
    u32 result = 0;
    for (int row = 0; row < 8; row++)
        if (truth_table >> row & 1)
            result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return result;
}

// Extract a field of bits.
INLINE u64 bfe(u64 x, u32 start, u32 length, u32 width, int is_signed) {
    start &= 255;
    length &= 255;
    u32 end = start + length > width ? width : start + length;
    u32 taken = start >= width ? 0 : end - start;
    u64 field = taken ? x >> start & low_bits(taken) : 0;
    int is_negative = is_signed && length && x >> (end - 1) & 1;
    return is_negative ? field | ~low_bits(taken) : field;
}

// Insert a field of bits.
INLINE u64 bfi(u64 field, u64 into, u32 start, u32 length) {
    start &= 255;
    if (start > 63)
        return into;
    u64 mask = low_bits(length & 255) << start;
    return (into & ~mask) | (field << start & mask);
}

INLINE u64 brev(u64 x, int width) {
    u64 reversed = 0;
    for (int i = 0; i < width; i++)
        reversed = reversed << 1 | (x >> i & 1);
    return reversed;
}

// ---- Warps.

enum Shuffle { SHUFFLE_UP, SHUFFLE_DOWN, SHUFFLE_BFLY, SHUFFLE_IDX };

static u32 shfl(enum Shuffle mode, u32 value, u32 offset, u32 clamp, u32 mask, u8* in_range) {
    int lane = device_thread->lane;
    int segment = clamp >> 8 & 31;
    int bound = (lane & segment) | (clamp & 31 & ~segment);
    int step = offset & 31;
    int source = mode == SHUFFLE_UP     ? lane - step
                 : mode == SHUFFLE_DOWN ? lane + step
                 : mode == SHUFFLE_BFLY ? lane ^ step
                                        : (lane & segment) | (step & ~segment);
    u64 all[32];
    u32 present = device_exchange(mask, value, all);
    *in_range = mode == SHUFFLE_UP ? source >= bound : source <= bound;
    if (!*in_range)
        return value;
    // An absent lane's value is undefined. NaN makes its use show.
    return present >> source & 1 ? all[source] : 0xffffffff;
}

// Return the lanes whose value is the wanted one.
static u32 ballot(u32 mask, u64 value, u64 wanted) {
    u64 all[32];
    u32 present = device_exchange(mask, value, all);
    u32 lanes = 0;
    for (int lane = 0; lane < 32; lane++)
        if (present >> lane & 1 && all[lane] == wanted)
            lanes |= 1u << lane;
    return lanes;
}
