// Takes a bracket that JAX has searched for, where the cost is not one of the kernel's families.
#pragma once

#include "bisection/search.h"

namespace jaxasc::JAXASC_TARGET {

// The cost is a Linear of 0, and these operands follow it, as find.py passes them. Returns how far
// out x may lie.
template <class Layout>
JAXASC_PASS auto take_bracket(Work<Layout>& w) {
  JAXASC_TYPES(Layout);
  enum : std::uint8_t {
    kSlope = Work<Layout>::kParameters + 1,
    kPrice,
    kLow,
    kHigh,
    kLimit,
    kPins
  };
  w.unit = 1;
  w.tile.load({&w.term.parameter(0, 0)}, kSlope, 0);
  w.tile.load(w.prices, kPrice, 0);
  w.tile.load(w.x_low, kLow, 0);
  w.tile.load(w.x, kHigh, 0);
  w.tile.load(w.spare[0], kLimit, 0);
  if (w.leaks) {
    w.tile.load(w.search_floors, kPins, -F::kInf);
    w.tile.load(w.search_ceilings, kPins + 1, F::kInf);
    set_low_keys(w, F::keys(w.below_zero()));
    w.tile.each([&](int i) { w.mantissas[i] = F::all(1); });
  }
  const auto key = [&](int i) {  // any padding joins the first block
    const I low = maximum(F::to_key(w.prices[i]) - 1, F::keys(F::kBottom));
    const Mask is_real = w.tile.index(i) >= 0;
    return Clamp<I>{is_real ? low : F::keys(F::kBottom), is_real ? low : F::keys(F::kTop)};
  };
  w.tile.template sweep<kBackwards>(I{}, key, [&](int i, I after, const Clamp<I>& map) {
    w.own_keys[i] = F::from_bits(map(after));
    w.x_high[i] = up_to_bound(w, i, w.x[i], map(after));
  });
  w.tile.look_ahead(w.low_keys, F::from_bits(F::keys(w.below_zero())));
  return w.tile.reduce(V{}, Most{}, [&](int i) { return w.spare[0][i]; });
}

}  // namespace jaxasc::JAXASC_TARGET
