// Each GPU has a ledger in the node's folder: a file with a slot for each process, which says how
// many bytes it holds. A slot counts only while its process has it locked. The locks are POSIX
// record locks, which end with a process however it ends, and which a fork does not inherit.
#include "node.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <sstream>

namespace simulated {

// The first two slots are only ever locked.
enum { EXCLUSIVE_SLOT, TURN_SLOT, FIRST_PROCESS_SLOT };

static int ledger = -1;
static int own_slot;

cudaUUID_t uuid_of(int gpu) {
    cudaUUID_t uuid;
    // No byte is zero, since CuPy reads them as a C string.
    for (int i = 0; i < 16; i++)
        uuid.bytes[i] = 1 + (gpu + 16 * i) % 255;
    return uuid;
}

static std::string uuid_text(int gpu) {
    cudaUUID_t uuid = uuid_of(gpu);
    std::string text = "GPU";
    for (int i = 0; i < 16; i++) {
        bool starts_group = i == 0 || i == 4 || i == 6 || i == 8 || i == 10;
        char digits[4];
        snprintf(digits, sizeof digits, starts_group ? "-%02x" : "%02x", u8(uuid.bytes[i]));
        text += digits;
    }
    return text;
}

// An entry is a number or the start of a UUID. Return -1 if the node has no such GPU.
static int gpu_named(const std::string& entry) {
    char* end;
    long number = strtol(entry.c_str(), &end, 10);
    if (end != entry.c_str())
        return number >= 0 && number < state.settings.gpus ? number : -1;
    for (int gpu = 0; gpu < state.settings.gpus; gpu++)
        if (entry.size() > 4 && uuid_text(gpu).rfind(entry, 0) == 0)
            return gpu;
    return -1;
}

std::vector<int> visible_gpus(const char* list) {
    std::vector<int> gpus;
    if (!list) {
        for (int gpu = 0; gpu < state.settings.gpus; gpu++)
            gpus.push_back(gpu);
        return gpus;
    }
    std::istringstream entries(list);
    std::string entry;
    while (getline(entries, entry, ',') && gpu_named(entry) >= 0)
        gpus.push_back(gpu_named(entry));
    return gpus;
}

static struct flock lock_on(int slot, short type) {
    struct flock lock = {};
    lock.l_type = type;
    lock.l_whence = SEEK_SET;
    lock.l_start = slot * sizeof(u64);
    lock.l_len = sizeof(u64);
    return lock;
}

static bool try_to_lock(int slot) {
    struct flock lock = lock_on(slot, F_WRLCK);
    return fcntl(ledger, F_SETLK, &lock) == 0;
}

static bool is_locked_by_another(int slot) {
    struct flock lock = lock_on(slot, F_WRLCK);
    return fcntl(ledger, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

// One process at a time uses the ledger, or two could take the same free bytes.
struct Turn {
    Turn() {
        struct flock lock = lock_on(TURN_SLOT, F_WRLCK);
        while (fcntl(ledger, F_SETLKW, &lock) != 0 && errno == EINTR)
            continue;
    }

    ~Turn() {
        struct flock lock = lock_on(TURN_SLOT, F_UNLCK);
        fcntl(ledger, F_SETLK, &lock);
    }
};

static void write_share(u64 bytes) {
    if (pwrite(ledger, &bytes, sizeof bytes, own_slot * sizeof bytes) != sizeof bytes)
        perror("Simulated GPU: cannot write in SIMULATED_GPU_NODE");
}

static u64 sum_of_other_shares() {
    u64 sum = 0;
    u64 bytes;
    int slot = FIRST_PROCESS_SLOT;
    for (; pread(ledger, &bytes, sizeof bytes, slot * sizeof bytes) == sizeof bytes; slot++)
        if (is_locked_by_another(slot))
            sum += bytes;
    return sum;
}

static void log_context(int gpu) {
    std::string path = state.settings.node + "/contexts.tsv";
    if (FILE* log = fopen(path.c_str(), "ae")) {
        fprintf(log, "%d\t%d\n", state.pid, gpu);
        fclose(log);
    }
}

cudaError_t join_gpu(int gpu) {
    const std::string& node = state.settings.node;
    if (node.empty())
        return cudaSuccess;
    if (ledger < 0) {
        mkdir(node.c_str(), 0777);
        std::string path = node + "/gpu" + std::to_string(gpu) + ".ledger";
        ledger = open(path.c_str(), O_CREAT | O_RDWR | O_CLOEXEC, 0666);
    }
    if (ledger < 0) {
        perror("Simulated GPU: cannot write in SIMULATED_GPU_NODE");
        return cudaErrorInitializationError;
    }
    if (state.settings.is_exclusive && !try_to_lock(EXCLUSIVE_SLOT))
        return cudaErrorDevicesUnavailable;
    Turn turn;
    own_slot = FIRST_PROCESS_SLOT;
    while (is_locked_by_another(own_slot))
        own_slot++;
    if (!try_to_lock(own_slot))
        return cudaErrorInitializationError;
    write_share(0);
    log_context(gpu);
    return cudaSuccess;
}

u64 bytes_held_by_others() {
    if (ledger < 0)
        return 0;
    Turn turn;
    return sum_of_other_shares();
}

bool grow_share(u64 bytes) {
    if (ledger < 0)
        return bytes <= state.settings.memory_bytes;
    Turn turn;
    if (bytes + sum_of_other_shares() > state.settings.memory_bytes)
        return false;
    write_share(bytes);
    return true;
}

void shrink_share(u64 bytes) {
    if (ledger < 0)
        return;
    Turn turn;
    write_share(bytes);
}

}  // namespace simulated
