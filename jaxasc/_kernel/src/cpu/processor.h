// What this processor can run, its pages, and its floating-point mode.
#pragma once

#include <cstdint>
#include <memory>
#include <string_view>

#include "call.h"

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#include <xmmintrin.h>
#endif

namespace jaxasc {

namespace baseline {
Outcome solve(const Call&, const Pool&);
}
namespace avx2 {
Outcome solve(const Call&, const Pool&);
}
namespace avx512 {
Outcome solve(const Call&, const Pool&);
}
namespace wide {
Outcome solve(const Call&, const Pool&);
}

#ifdef __x86_64__
// Whether the processor has these features of leaf 7, and FMA, and the system saves these
// registers. The compilers' own test needs a run-time library that Windows lacks.
inline bool supports(unsigned features, unsigned registers) {
  unsigned a = 0, b = 0, c = 0, d = 0;
  constexpr unsigned kBasics = bit_OSXSAVE | bit_FMA;
  if (__get_cpuid(1, &a, &b, &c, &d) == 0 || (c & kBasics) != kBasics) return false;
  if (__get_cpuid_count(7, 0, &a, &b, &c, &d) == 0 || (b & features) != features) return false;
  asm("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  return (a & registers) == registers;
}
constexpr unsigned kYmmRegisters = 0x6, kZmmRegisters = 0xe6;
#endif

// Null if this processor or this build does not have it.
inline Solver solver_named(std::string_view name) {
#ifdef JAXASC_WITH_AVX512
  constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
  if (name == "avx512" && supports(kAvx512, kZmmRegisters)) return avx512::solve;
#endif
#ifdef JAXASC_WITH_AVX2
  if (name == "avx2" && supports(bit_AVX2, kYmmRegisters)) return avx2::solve;
#endif
#ifdef JAXASC_WITH_WIDE
  if (name == "wide") return wide::solve;
#endif
  return name == "baseline" ? baseline::solve : nullptr;
}

inline const char* best_instruction_set() {
  for (const char* name : {"avx512", "avx2"}) {
    if (solver_named(name)) return name;
  }
  return "baseline";
}

constexpr std::size_t kHugePage = std::size_t{1} << 21;

// Large buffers are often fresh from the system, and then their page faults cost as much as a
// solve. This is only a hint, and only for the pages that lie wholly within the buffer.
static inline void prefer_huge_pages([[maybe_unused]] void* start,
                                     [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (std::align(kHugePage, kHugePage, start, bytes))
    madvise(start, bytes - (bytes % kHugePage), MADV_HUGEPAGE);
#endif
}

// Subnormals count as 0, as they do in XLA's own code, whichever thread this is.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;
#if defined(__x86_64__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#else
  FlushSubnormals() = default;
#endif

 private:
  std::uint64_t saved_ = 0;
};

}  // namespace jaxasc
