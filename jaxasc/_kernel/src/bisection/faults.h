// The record of what went wrong in a row: the twin of _status.py.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kMaxVariables = 1 << 24;
constexpr int kNoFault = 127 * kMaxVariables;

// The first unmet condition of variable i, in one code. `conditions` reports them in turn.
template <class Layout, class Conditions>
JAXASC_INLINE auto fault_at(const Layout& tile, int i, int cause, const Conditions& conditions) {
  JAXASC_TYPES(Layout);
  I fault = F::keys(kNoFault);
  Mask passed = !F::never();
  conditions([&](Mask met) { passed &= met; });
  if (__builtin_expect(P::any_here(!passed), 0)) {
    const I index = maximum(tile.index(i), I{});
    conditions([&](Mask met) {
      fault = met ? fault : minimum(fault, index + (kMaxVariables * cause));
      ++cause;
    });
  }
  return fault;
}

}  // namespace jaxasc::JAXASC_TARGET
