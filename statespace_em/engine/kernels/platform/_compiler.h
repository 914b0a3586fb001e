/* Hints to the compiler, in the spelling of GCC and Clang, in that of MSVC, or left out for standard C11.
 *
 * The meson option standard_c defines SSEM_STANDARD_C, so that GCC and Clang can test what other compilers get.
 */
#ifndef SSEM_COMPILER_H
#define SSEM_COMPILER_H

/* clang-cl has GCC's extensions, but does not define __GNUC__. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(SSEM_STANDARD_C)
#define SSEM_GNU_C
#endif

/* MSVC's /arch:AVX2 includes FMA, but does not define __FMA__. */
#if defined(__AVX2__) && (defined(__FMA__) || (defined(_MSC_VER) && !defined(__clang__)))
#define SSEM_AVX2
#endif

#if defined(SSEM_GNU_C)
#define SSEM_INLINE static inline __attribute__((always_inline))
#define SSEM_NOINLINE static __attribute__((noinline))
#elif defined(_MSC_VER)
#define SSEM_INLINE static __forceinline
#define SSEM_NOINLINE static __declspec(noinline)
#else
#define SSEM_INLINE static inline
#define SSEM_NOINLINE static
#endif

#ifdef SSEM_GNU_C
#define SSEM_UNROLL _Pragma("GCC unroll 8")
#define SSEM_IS_CONSTANT(value) __builtin_constant_p(value)
#define SSEM_PREFETCH(pointer) __builtin_prefetch(pointer)
#define SSEM_SIDE_EFFECT() __asm__ volatile("")
#else
#define SSEM_UNROLL
#define SSEM_IS_CONSTANT(value) 0
#define SSEM_PREFETCH(pointer) ((void)(pointer))
#define SSEM_SIDE_EFFECT() ((void)0)
#endif

#endif
