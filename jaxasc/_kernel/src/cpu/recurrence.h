// One sweep of given maps: the twin of recurrences.py.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

// The operands are the parts of a Riccati map or of a scaled Clip, in Python's order.
struct Recurrence {
  enum Option : std::uint8_t { kIsRiccati, kReverse };

  template <class Layout>
  static int columns(const Call& call) {
    return call.operand_count;
  }

  template <class Layout>
  static JAXASC_PASS void run(const Call& call, const Layout tile) {
    JAXASC_TYPES(Layout);
    for (int k = 0; k < call.operand_count; ++k) tile.load(tile.column(k), k, 0);
    const auto part = [=](int k, int i) { return tile.column(k)[i]; };
    const auto emit = [=](int i, V state, const auto& map) { tile.column(0)[i] = map(state); };
    const auto clip = [=](int i) {
      return ScaledClip<F, true>{part(3, i), part(0, i), part(1, i), part(2, i)};
    };
    if (call.options[kIsRiccati]) {
      tile.template sweep<kForwards>(
          V{}, [=](int i) { return Riccati<V>{part(0, i), part(1, i), part(2, i)}; }, emit);
    } else if (call.options[kReverse]) {
      tile.template sweep<kBackwards>(V{}, clip, emit);
    } else {
      tile.template sweep<kForwards>(V{}, clip, emit);
    }
    tile.store(0, tile.column(0), !F::never());
  }
};

}  // namespace jaxasc::JAXASC_TARGET
