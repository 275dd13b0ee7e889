// The scheduler of a block's threads, and the calls through which they give way to it.
#include "fibers.h"

#include <algorithm>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "memory.h"

extern "C" {
Thread* device_thread;
alignas(64) char device_shared[MOST_SHARED_BYTES];
void switch_stacks(void** save, void* resume);
}

// For x86-64. swapcontext would make a system call at each switch.
asm(R"(
    .pushsection .text
switch_stacks:
    push %rbp
    push %rbx
    push %r12
    push %r13
    push %r14
    push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15
    pop %r14
    pop %r13
    pop %r12
    pop %rbx
    pop %rbp
    ret
    .popsection
)");

namespace simulated {

constexpr int SAVED_REGISTERS = 6;
constexpr u64 STACK_BYTES = 1 << 16;

enum class Status { READY, AT_BARRIER, AT_EXCHANGE, DONE };

struct Fiber {
    void* stack_pointer;
    Thread thread;
    Status status;
    int place;  // in the kernel, if that runs in step
    // The arguments and the result of device_exchange.
    u32 mask;
    u64 value;
    u64* all;
    u32 present;
};

// The block that is running. The driver's lock lets there be only one.
static struct {
    const Launch* launch;
    void** arguments;
    dim3 index;
    int fibers;
    int live;
    int at_barrier;
    int votes;
    int last_votes;  // at the barrier that opened last
} running;

static Fiber fibers[MOST_THREADS];
alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];
static Fiber* current;
static void* scheduler;

static void give_way() {
    switch_stacks(&current->stack_pointer, scheduler);
}

static void open_barrier_if_full() {
    if (!running.at_barrier || running.at_barrier != running.live)
        return;
    running.last_votes = running.votes;
    running.votes = 0;
    running.at_barrier = 0;
    for (int i = 0; i < running.fibers; i++)
        if (fibers[i].status == Status::AT_BARRIER)
            fibers[i].status = Status::READY;
}

static int lanes_in(int warp) {
    return std::min(WARP, running.fibers - WARP * warp);
}

static void exchange_if_full(int warp, u32 mask) {
    Fiber* lanes = fibers + WARP * warp;
    u32 present = 0;
    u64 all[WARP];
    // From the last lane, which is the likeliest not to have come yet.
    for (int lane = lanes_in(warp) - 1; lane >= 0; lane--) {
        if (!(mask >> lane & 1) || lanes[lane].status == Status::DONE)
            continue;
        if (lanes[lane].status != Status::AT_EXCHANGE || lanes[lane].mask != mask)
            return;
        present |= 1u << lane;
        all[lane] = lanes[lane].value;
    }
    for (int lane = 0; lane < WARP; lane++) {
        if (!(present >> lane & 1))
            continue;
        memcpy(lanes[lane].all, all, sizeof all);
        lanes[lane].present = present;
        lanes[lane].status = Status::READY;
    }
}

static int threads_in_block() {
    dim3 size = running.launch->block;
    return size.x * size.y * size.z;
}

static Thread thread_numbered(u32 number) {
    dim3 size = running.launch->block;
    dim3 grid = running.launch->grid;
    return {
        .tid = {number % size.x, number / size.x % size.y, number / size.x / size.y},
        .ntid = {size.x, size.y, size.z},
        .ctaid = {running.index.x, running.index.y, running.index.z},
        .nctaid = {grid.x, grid.y, grid.z},
        .lane = number % WARP,
        .warp = number / WARP,
        .shared_bytes = running.launch->shared_bytes,
    };
}

static int in_order(int turn, int count) {
    return state.settings.is_backwards ? count - 1 - turn : turn;
}

static void run_one_thread() {
    running.launch->function->kernel->run(running.arguments);
    device_exit();
}

static void run_threads_in_turn() {
    int threads = threads_in_block();
    for (int turn = 0; turn < threads; turn++) {
        current->thread = thread_numbered(in_order(turn, threads));
        running.launch->function->kernel->run(running.arguments);
    }
    device_exit();
}

static void prepare_fiber(int number, void (*body)()) {
    // The tops are staggered, or they would all fall in the same sets of the cache.
    void** top = (void**)(stacks[number] + STACK_BYTES - number % 64 * 64);
    // switch_stacks returns into the body. One more word aligns the stack as a call would.
    void** frame = top - SAVED_REGISTERS - 2;
    frame[SAVED_REGISTERS] = (void*)body;
    fibers[number] = {frame, thread_numbered(number), Status::READY};
}

static int earliest_place() {
    int earliest = INT_MAX;
    for (int i = 0; i < running.fibers; i++)
        if (fibers[i].status == Status::READY)
            earliest = std::min(earliest, fibers[i].place);
    return earliest;
}

// Give a turn to each ready fiber that is not past the place. Return whether there was one.
static bool run_round(int place) {
    bool has_run = false;
    for (int turn = 0; turn < running.fibers && !state.fault; turn++) {
        current = &fibers[in_order(turn, running.fibers)];
        if (current->status != Status::READY || current->place > place)
            continue;
        has_run = true;
        device_thread = &current->thread;
        switch_stacks(&scheduler, current->stack_pointer);
    }
    return has_run;
}

static void run_block(dim3 index) {
    const Function* function = running.launch->function;
    Schedule schedule = function->kernel->schedule;
    running.index = index;
    running.fibers = schedule == IN_TURN ? 1 : threads_in_block();
    running.live = running.fibers;
    running.at_barrier = 0;
    running.votes = 0;
    memset(device_shared, 0xff, running.launch->shared_bytes);
    for (int i = 0; i < running.fibers; i++)
        prepare_fiber(i, schedule == IN_TURN ? run_threads_in_turn : run_one_thread);
    while (running.live && !state.fault) {
        // CuPy's partition kernels assume that a warp moves in step. Running only the fibers
        // that are furthest behind has that effect.
        if (!run_round(schedule == IN_STEP ? earliest_place() : INT_MAX))
            report_fault(DEADLOCK, "deadlock in " + function->name);
    }
}

void run_grid(const Launch& launch) {
    Stopwatch stopwatch("seconds in kernels");
    mark_new_allocations();
    std::vector<void*> arguments;
    for (const auto& bytes : launch.arguments)
        arguments.push_back((void*)bytes.data());
    running.launch = &launch;
    running.arguments = arguments.data();
    for (u32 z = 0; z < launch.grid.z; z++)
        for (u32 y = 0; y < launch.grid.y; y++)
            for (u32 x = 0; x < launch.grid.x && !state.fault; x++)
                run_block({x, y, z});
}

}  // namespace simulated

using namespace simulated;

u32 device_barrier(u32 vote) {
    current->status = Status::AT_BARRIER;
    running.at_barrier++;
    running.votes += vote != 0;
    open_barrier_if_full();
    give_way();
    return running.last_votes;
}

u32 device_exchange(u32 mask, u64 value, u64* all) {
    current->status = Status::AT_EXCHANGE;
    current->mask = mask;
    current->value = value;
    current->all = all;
    exchange_if_full(current->thread.warp, mask);
    give_way();
    return current->present;
}

void device_step(int place) {
    current->place = place;
    give_way();
}

int device_is_private(u64 address) {
    bool is_in_stack = address - u64(stacks) < sizeof stacks;
    return is_in_stack || address - u64(device_shared) < device_thread->shared_bytes;
}

void device_exit() {
    current->status = Status::DONE;
    running.live--;
    // The others may have been waiting for this thread alone.
    open_barrier_if_full();
    int warp = current->thread.warp;
    for (int lane = 0; lane < lanes_in(warp); lane++) {
        const Fiber& other = fibers[WARP * warp + lane];
        if (other.status == Status::AT_EXCHANGE)
            exchange_if_full(warp, other.mask);
    }
    give_way();
    abort();
}

void device_fault(int code, const char* what, u64 address) {
    char message[1024];
    const char* kernel = running.launch->function->name.c_str();
    u32 block = device_thread->ctaid[0];
    u32 thread = device_thread->tid[0];
    const char* format = "%s %#llx in %s, block %u, thread %u";
    snprintf(message, sizeof message, format, what, address, kernel, block, thread);
    report_fault(code, message);
    give_way();
    abort();
}
