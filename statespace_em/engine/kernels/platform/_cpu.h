/* Which builds this processor runs. It is asked directly, since __builtin_cpu_supports needs a library that MSVC lacks
 * and clang-cl does not link. */
#ifndef SSEM_CPU_H
#define SSEM_CPU_H

enum { CPU_EAX, CPU_EBX, CPU_ECX, CPU_EDX };

#if defined(__x86_64__) && (defined(__GNUC__) || defined(__clang__))

static inline unsigned cpu_report(unsigned leaf, int name) {
    unsigned out[4];
    __asm__("cpuid" : "=a"(out[0]), "=b"(out[1]), "=c"(out[2]), "=d"(out[3]) : "a"(leaf), "c"(0));
    return out[name];
}

static inline unsigned cpu_saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0)); /* volatile, so that it stays behind its check */
    return low;
}

#elif defined(_M_X64) && !defined(_M_ARM64EC)

#include <intrin.h>

static inline unsigned cpu_report(unsigned leaf, int name) {
    int out[4];
    __cpuidex(out, (int)leaf, 0);
    return (unsigned)out[name];
}

static inline unsigned cpu_saved_registers(void) { return (unsigned)_xgetbv(0); }

#else

static inline unsigned cpu_report(unsigned leaf, int name) { return (void)leaf, (void)name, 0; }
static inline unsigned cpu_saved_registers(void) { return 0; }

#endif

static inline int has_bits(unsigned value, unsigned bits) { return (value & bits) == bits; }

/* The operating system must save the wide registers too. MSVC's /arch:AVX2 may also use BMI1 and BMI2. */
static inline int cpu_has_avx2(void) {
    const unsigned fma = 1u << 12, xgetbv = 1u << 27, avx = 1u << 28, xmm_and_ymm = 0x6;
    const unsigned bmi1 = 1u << 3, avx2 = 1u << 5, bmi2 = 1u << 8;
    return cpu_report(0, CPU_EAX) >= 7 && has_bits(cpu_report(1, CPU_ECX), fma | xgetbv | avx)
           && has_bits(cpu_saved_registers(), xmm_and_ymm) && has_bits(cpu_report(7, CPU_EBX), bmi1 | avx2 | bmi2);
}

/* The kernel needs only AVX-512F, but MSVC's /arch:AVX512 may use these five parts. */
static inline int cpu_has_avx512(void) {
    const unsigned f = 1u << 16, dq = 1u << 17, cd = 1u << 28, bw = 1u << 30, vl = 1u << 31, masks_and_zmm = 0xE0;
    return cpu_has_avx2() && has_bits(cpu_saved_registers(), masks_and_zmm)
           && has_bits(cpu_report(7, CPU_EBX), f | dq | cd | bw | vl);
}

#endif
