// The record of what went wrong in a row: the twin of _status.py.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kMaxVariables = 1 << 24;
constexpr int kNoFault = 127 * kMaxVariables;

enum class Fault : std::int32_t {
#define FAULT(name, code, message) name = ((code) - 128) * kMaxVariables,
#include "faults.inc"
#undef FAULT
};

// The least fault of variable i. `checks` calls check(whether a condition is met, the fault if
// not).
template <class Layout, class Checks>
JAXASC_INLINE auto fault_at(const Layout& tile, int i, const Checks& checks) {
  JAXASC_TYPES(Layout);
  I least = F::keys(kNoFault);
  Mask passed = !F::never();
  checks([&](Mask met, Fault /*fault*/) { passed &= met; });
  if (__builtin_expect(P::any_here(!passed), 0)) {
    const I index = maximum(tile.index(i), I{});
    checks(
        [&](Mask met, Fault fault) { least = met ? least : minimum(least, index + int(fault)); });
  }
  return least;
}

}  // namespace jaxasc::JAXASC_TARGET
