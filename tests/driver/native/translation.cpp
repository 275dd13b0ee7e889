// The translator is a process of its own. A call back into Python would need the GIL while it
// holds the driver's lock, and another thread may hold the GIL while it waits for that lock.
#include "translation.h"

#include <dlfcn.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <fstream>
#include <string_view>

#include "state.h"

namespace simulated {

static std::string kernel_folder;
static std::vector<std::string> translator;

static void run_to_end(std::vector<std::string> command) {
    std::vector<char*> words;
    for (std::string& word : command)
        words.push_back(word.data());
    words.push_back(nullptr);
    pid_t child;
    if (posix_spawn(&child, words[0], nullptr, nullptr, words.data(), environ) != 0)
        return;
    while (waitpid(child, nullptr, 0) < 0 && errno == EINTR)
        continue;
}

void* load_ptx(const char* ptx) {
    std::string stem = kernel_folder + "/" + std::to_string(std::hash<std::string_view>()(ptx));
    std::string library = stem + ".so";
    if (access(library.c_str(), F_OK) != 0) {
        std::string source = stem + "." + std::to_string(getpid()) + ".ptx";
        std::ofstream(source) << ptx;
        std::vector<std::string> command = translator;
        command.push_back(source);
        command.push_back(library);
        run_to_end(command);
    }
    void* module = dlopen(library.c_str(), RTLD_NOW);
    if (!module)
        fprintf(stderr, "Simulated GPU: %s\n", dlerror());
    return module;
}

}  // namespace simulated

// The command ends with a null. It will be given a file of PTX, and the shared object to make.
extern "C" void simulated_set_translator(const char* folder, const char** command) {
    simulated::kernel_folder = folder;
    simulated::translator.clear();
    for (; *command; command++)
        simulated::translator.push_back(*command);
}
