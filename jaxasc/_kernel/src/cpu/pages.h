// Large buffers are often fresh from the system, and then their page faults cost as much as a
// solve.
#pragma once

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

#include <cstddef>
#include <memory>

namespace jaxasc {

constexpr std::size_t kHugePage = std::size_t{1} << 21;

// Only a hint, and only for the pages that lie wholly within the buffer.
static inline void prefer_huge_pages([[maybe_unused]] void* start,
                                     [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (std::align(kHugePage, kHugePage, start, bytes))
    madvise(start, bytes - (bytes % kHugePage), MADV_HUGEPAGE);
#endif
}

}  // namespace jaxasc
