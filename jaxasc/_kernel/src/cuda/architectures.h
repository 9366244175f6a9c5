// Which GPUs a build can run on.
#pragma once

#include <initializer_list>

namespace jaxasc {

// `built` is in rising order, with 860 for a capability of 8.6. Machine code serves later GPUs of
// its own major version, and the last entry's PTX serves all later ones.
constexpr bool is_built_for(int major, int minor, std::initializer_list<int> built) {
  const int own = (100 * major) + (10 * minor);
  for (const int each : built) {
    if (each <= own && each / 100 == major) return true;
  }
  return *(built.end() - 1) <= own;
}

}  // namespace jaxasc
