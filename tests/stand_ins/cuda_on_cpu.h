// Enough of CUDA's language for g++ to compile the kernels that CuPy generates.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <initializer_list>
#include <type_traits>
#include <utility>

#define __device__
#define __host__
#define __global__
#define __forceinline__ inline
#define __shared__ alignas(16) static
#define __launch_bounds__(...)

// The launcher defines these.
struct Extent { unsigned x, y, z; };
extern "C" {
extern Extent threadIdx, blockIdx, blockDim, gridDim;
extern uint64_t lane_values[1024];
void __syncthreads();
void wait_for_the_warp();
}

inline void __syncwarp(unsigned = 0) { wait_for_the_warp(); }

template <class T> T __shfl_xor_sync(unsigned, T value, int mask, int = 32) {
    unsigned lane = threadIdx.x;
    memcpy(lane_values + lane, &value, sizeof value);
    wait_for_the_warp();
    memcpy(&value, lane_values + (lane ^ mask), sizeof value);
    wait_for_the_warp();
    return value;
}

template <class T> T __shfl_sync(unsigned lanes, T value, int source) {
    return __shfl_xor_sync(lanes, value, threadIdx.x % 32 ^ source);
}

template <class To, class From> To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline float __int_as_float(int x) { return same_bits<float>(x); }
inline double __longlong_as_double(long long x) { return same_bits<double>(x); }

// As in CUDA, these two pass over a NaN.
template <class A, class B, class T = std::common_type_t<A, B>> T min(A a, B b) {
    if constexpr (std::is_floating_point_v<T>) return fmin((T)a, (T)b);
    else return (T)a < (T)b ? (T)a : (T)b;
}
template <class A, class B, class T = std::common_type_t<A, B>> T max(A a, B b) {
    if constexpr (std::is_floating_point_v<T>) return fmax((T)a, (T)b);
    else return (T)a > (T)b ? (T)a : (T)b;
}

template <class T> T atomicAdd(T* place, T value) {
    T before = *place;
    *place += value;
    return before;
}

// What CuPy's own class float16 is built on.
struct __half_raw { unsigned short x; };
struct half {
    _Float16 value;
    half() {}
    template <class T, class = std::enable_if_t<std::is_arithmetic_v<T>>> half(T x) : value(x) {}
    half(__half_raw raw) : value(same_bits<_Float16>(raw.x)) {}
    operator float() const { return value; }
    operator __half_raw() const { return {same_bits<unsigned short>(value)}; }
};
inline unsigned short __half_as_ushort(half x) { return __half_raw(x).x; }
inline half __ushort_as_half(unsigned short x) { return __half_raw{x}; }

// Templates name complex numbers even where none is used.
namespace thrust {
template <class T> struct complex {
    T re, im;
    complex(T re = 0, T im = 0) : re(re), im(im) {}
    T real() const { return re; }
    T imag() const { return im; }
};
}
using thrust::complex;

template <class... Types, size_t... Places>
void call_with(void (*kernel)(Types...), void** arguments, std::index_sequence<Places...>) {
    kernel(*(std::remove_cv_t<Types>*)arguments[Places]...);
}
template <class... Types> void call_with(void (*kernel)(Types...), void** arguments) {
    call_with(kernel, arguments, std::index_sequence_for<Types...>{});
}

#include <cupy/carray.cuh>
#include <cupy/math_constants.h>
