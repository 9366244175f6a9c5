// Prices under a leak: the twin of discount.py.
#pragma once

#include "bisection/bracket.h"

namespace jaxasc::JAXASC_TARGET {

// state -> the fractional part of state + add. All are multiples of epsilon below 1, so it is
// exact.
template <class V>
struct Wrap {
  V add;
  JAXASC_INLINE V operator()(V state) const {
    return state + add < 1 ? state + add : state + add - 1;
  }
  JAXASC_INLINE Wrap then(const Wrap& later) const { return {later(add)}; }
};

// How many binades the keys of one sign span.
template <class F>
constexpr typename F::Int kBinades = F::kTop / F::kOne;

// Leaves each period's mantissa in its column and its power in `offsets`, and starts the search's
// bounds. Returns how many bits a block's signed exponent needs.
template <class Layout>
JAXASC_PASS int find_discounts(Work<Layout>& work) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  constexpr T kLog2 = 0.6931471805599453, kRootHalf = 0.7071067811865476, kRounder = 1.5;
  const V severed = w.tile.reduce(V{}, Most{}, [=](int i) {
    const V kept = w.retention[i] >= F::kTiny ? w.retention[i] : F::all(1);
    const I exponent = (F::bits(kept) - F::bits(F::all(kRootHalf))) >> F::kMantissa;
    const V near_one = F::from_bits(F::bits(kept) - exponent * F::kOne);
    const V step = (kRounder - F::log(near_one) * (1 / kLog2)) - kRounder;
    w.mantissas[i] = step < 0 ? step + 1 : step;
    w.offsets[i] = F::from_bits(step < 0 ? -exponent - 1 : -exponent);
    w.search_floors[i] = maximum(w.floors[i], F::all(-F::kLargest));
    w.search_ceilings[i] = minimum(w.ceilings[i], F::all(F::kLargest));
    return F::flag(w.retention[i] == 0);
  });
  work.severs = P::any(severed > 0);
  w.tile.template sweep<kForwards>(
      V{}, [=](int i) { return Wrap<V>{w.mantissas[i]}; },
      [=](int i, V before, const Wrap<V>& map) {
        w.offsets[i] =
            F::from_bits(F::bits(w.offsets[i]) + (before + map.add < 1 ? I{} : F::keys(1)));
        w.mantissas[i] = F::exp(map(before) * kLog2);
      });
  w.tile.template sweep<kForwards>(
      I{}, [=](int i) { return Restart<I>{F::bits(w.offsets[i]), F::never()}; },
      [=](int i, I before, const Restart<I>& map) { w.offsets[i] = F::from_bits(map(before)); });
  const Two<I> range = w.tile.reduce(Two<I>{}, Both<Least, Most>{}, [=](int i) {
    return Two<I>{F::bits(w.offsets[i]), F::bits(w.offsets[i])};
  });
  w.tile.each([=](int i) { w.offsets[i] = F::from_bits(range.second - F::bits(w.offsets[i])); });
  int bits = F::kBits - F::kMantissa;
  while (bits < F::kBits &&
         P::any(range.second - range.first >= (Int{1} << (bits - 1)) - kBinades<F>)) {
    ++bits;
  }
  return bits;
}

// Which binade a period's price is in, given its block's signed exponent.
template <class Layout, class I>
JAXASC_INLINE I binade(const Work<Layout>& w, int i, I exponent) {
  using F = typename Layout::F;
  const I power = F::bits(w.offsets[i]), most = F::keys(kBinades<F>);
  // Mirroring the negative exponents lets one clip serve both signs.
  const I mirror = exponent < 0 ? F::keys(-1) : I{};
  return clip((exponent ^ mirror) - power, I{}, most + mirror) ^ mirror;
}

// Once the exponents of two neighbours differ, their order is final, so it is kept as a pinned
// level. The mantissas are then searched as the keys just below 0, and `offsets` leads from those
// to each period's own.
template <class Layout>
JAXASC_PASS void pin_exponents(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  w.tile.look_ahead(w.low_keys);
  w.tile.each([=](int i) {
    const LevelBounds<V> bounds = w.bounds(i);
    w.search_floors[i] = bounds.low;
    w.search_ceilings[i] = bounds.high;
    w.offsets[i] = F::from_bits(binade(w, i, w.low_key(i)) * F::kOne);
  });
}

// A period's own key, given the key of its block's mantissa.
template <class Layout, class I>
JAXASC_INLINE I own_key_at(const Work<Layout>& w, int i, I key) {
  return Layout::F::bits(w.offsets[i]) + (key + Layout::F::kOne);
}

}  // namespace jaxasc::JAXASC_TARGET
