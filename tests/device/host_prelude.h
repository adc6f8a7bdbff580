// CUDA's built-in names for a host compiler, so that it can build the text that NVRTC gets.
#include <math.h>
#include <string.h>

#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

struct Index { unsigned int x; };
static thread_local Index threadIdx, blockIdx, blockDim, gridDim;

template <class T> T atomicAdd(T* to, T value) { return __atomic_fetch_add(to, value, __ATOMIC_RELAXED); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int min(int a, int b) { return a < b ? a : b; }
inline unsigned int __umulhi(unsigned int a, unsigned int b) { return (unsigned long long)a * b >> 32; }
inline long long __double_as_longlong(double x) { long long n; memcpy(&n, &x, 8); return n; }
inline double __longlong_as_double(long long n) { double x; memcpy(&x, &n, 8); return x; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline void sincospi(double x, double* s, double* c) { *s = sin(M_PI * x); *c = cos(M_PI * x); }
#define sinpi(x) double(::sinl(acosl(-1) * (x)))
#define cospi(x) double(::cosl(acosl(-1) * (x)))
#define sinpif(x) float(::sin(M_PI * (x)))
#define cospif(x) float(::cos(M_PI * (x)))
// As on a device, a huge divisor gives zero.
inline float __fdividef(float a, float b) { return fabsf(b) > 0x1p126f ? a * 0 : a / b; }
// The hardware's logarithm is not exact at 1.
#define __log2f(x) (log2f(x) + 1e-7f)
#define __sinf sinf
#define __cosf cosf

namespace standin {
// The passes through loops, if the text counts them: of this thread, the most of any, and of all.
static thread_local unsigned long long passes;
struct Passes { unsigned long long most, all; };

template <class T> T unpack(const char* bytes) { T value; memcpy((void*)&value, bytes, sizeof value); return value; }

template <class... A, size_t... I>
void call(void (*kernel)(A...), const char** bytes, std::index_sequence<I...>) {
    kernel(unpack<A>(bytes[I])...);
}

template <class... A>
Passes run(void (*kernel)(A...), const char** bytes, unsigned int grid, unsigned int block,
         const unsigned int* threads, unsigned int count) {
#ifdef __SSE__  // RawKernel compiles with -ftz=true
    const unsigned int mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
    Passes found{};
    for (unsigned int i = 0; i < count; ++i) {
        passes = 0;
        gridDim = {grid}, blockDim = {block};
        blockIdx = {threads[i] / block}, threadIdx = {threads[i] % block};
        call(kernel, bytes, std::index_sequence_for<A...>{});
        found = {passes > found.most ? passes : found.most, found.all + passes};
    }
#ifdef __SSE__
    __builtin_ia32_ldmxcsr(mode);
#endif
    return found;
}

template <class... A> int sizes(void (*)(A...), int* out) {
    int count = 0;
    ((out[count++] = sizeof(A)), ...);
    return count;
}
}  // namespace standin

#define STANDIN_EXPORT(kernel)                                                                   \
    extern "C" int sizes_##kernel(int* out) { return standin::sizes(kernel, out); }             \
    extern "C" void run_##kernel(const char** bytes, unsigned int grid, unsigned int block,     \
                                 const unsigned int* threads, unsigned int count,               \
                                 standin::Passes* passes) {                                     \
        *passes = standin::run(kernel, bytes, grid, block, threads, count);                     \
    }
