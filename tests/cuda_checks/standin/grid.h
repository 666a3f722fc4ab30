// Runs a CUDA kernel on the CPU: a loop over the blocks, and in each a loop over the threads from one
// __syncthreads() to the next. Each thread has its own stack, so that it can pause inside any function.

#include <math.h>
#include <stdlib.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__ static

struct Dimensions {
    unsigned x, y, z;
};
static Dimensions threadIdx, blockIdx, blockDim, gridDim;

template <typename T>
T atomicAdd(T* address, T value) {
    const T before = *address;
    *address += value;
    return before;
}

namespace grid {

constexpr size_t MOST_THREADS = 1024, STACK_BYTES = 64 * 1024 + 64;
constexpr int FINISHED = 0;

struct Thread {
    void* resume[5];
    bool started;
    int stop;  // the line of the barrier at which it waits, or FINISHED
};
static Thread threads[MOST_THREADS];
static void* scheduler[5];
static void (*body)(void**);
static void** arguments;

// swapcontext would make a system call at every switch. These builtins make none, but must be in separate functions.
#define SWITCHES __attribute__((noipa, no_sanitize_address))

SWITCHES static void jump(void** to) { __builtin_longjmp(to, 1); }

SWITCHES static void pause(int stop) {
    Thread& self = threads[threadIdx.x];
    self.stop = stop;
    if (!__builtin_setjmp(self.resume)) jump(scheduler);
}

static void work() {
    for (;;) {
        body(arguments);
        pause(FINISHED);
    }
}

SWITCHES static void start() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(STACK_BYTES);
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, work, 0);
    setcontext(&context);
}

SWITCHES static void advance(Thread& thread) {
    if (__builtin_setjmp(scheduler)) return;
    if (thread.started) jump(thread.resume);
    thread.started = true;
    start();
}

// False if the threads of the block do not all reach the same barrier, which on a device is undefined.
static bool run_block(bool backwards) {
    do {
        for (unsigned t = 0; t < blockDim.x; ++t) {
            threadIdx = {backwards ? blockDim.x - 1 - t : t, 0, 0};
            advance(threads[threadIdx.x]);
        }
        for (unsigned t = 1; t < blockDim.x; ++t) {
            if (threads[t].stop == threads[0].stop) continue;
            for (Thread& thread : threads) thread.started = false;
            return false;
        }
    } while (threads[0].stop != FINISHED);
    return true;
}

// Running backwards as well exposes a result that depends on the order of threads or blocks.
static bool run(void (*kernel)(void**), void** values, unsigned columns, unsigned rows, unsigned size, bool backwards) {
    body = kernel, arguments = values, gridDim = {columns, rows, 1}, blockDim = {size, 1, 1};
    const size_t blocks = size_t(columns) * rows;
    for (size_t b = 0; b < blocks; ++b) {
        const size_t block = backwards ? blocks - 1 - b : b;
        blockIdx = {unsigned(block % columns), unsigned(block / columns), 0};
        if (!run_block(backwards)) return false;
    }
    return true;
}

// Arguments arrive as the CUDA driver gets them: the address of each one's bytes.
template <typename... Types, size_t... positions>
void apply(void (*kernel)(Types...), void** values, std::index_sequence<positions...>) {
    kernel(*static_cast<Types*>(values[positions])...);
}

template <typename... Types>
void apply(void (*kernel)(Types...), void** values) {
    apply(kernel, values, std::index_sequence_for<Types...>());
}

// Each parameter as "*" or " ", then its NumPy type code.
template <typename T> constexpr char code = '!';
template <> constexpr char code<bool> = '?';
template <> constexpr char code<int> = 'i';
template <> constexpr char code<long long> = 'q';
template <> constexpr char code<float> = 'f';
template <> constexpr char code<double> = 'd';
template <typename T> constexpr char code<T*> = code<T>;
template <typename T> constexpr char code<const T*> = code<T>;
template <typename T> constexpr char kind = ' ';
template <typename T> constexpr char kind<T*> = '*';

template <typename... Types>
void describe(void (*)(Types...), char* text) {
    ((*text++ = kind<Types>, *text++ = code<Types>), ...);
}

}  // namespace grid

#define __syncthreads() grid::pause(__LINE__)

#define EXPORT_KERNEL(name)                                                                                  \
    extern "C" void describe_##name(char* text) { grid::describe(name, text); }                              \
    extern "C" bool launch_##name(void** values, unsigned columns, unsigned rows, unsigned size, bool back) { \
        return grid::run([](void** given) { grid::apply(name, given); }, values, columns, rows, size, back); \
    }
