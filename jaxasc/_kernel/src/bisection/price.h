// A finite price for the blocks that have a whole range of them: the twin of pricing.py.
#pragma once

#include "bisection/bracket.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout, class At>
JAXASC_PASS void store_slopes(const Work<Layout> w, const At at) {
  w.tile.each([=](int i) { w.spare[1][i] = w.slope(at, i, w.x[i]); });
}

// Prices each block whose price is infinite. With a sign of 1, it gets the least that reaches its
// slopes and its neighbours' prices. With -1, one from minus infinity gets the greatest below them.
template <class Layout>
JAXASC_PASS void choose_prices(const Work<Layout> w, const typename Layout::F::T sign) {
  JAXASC_TYPES(Layout);
  using Map = ScaledClip<F, true>;
  const V inf = F::all(F::kInf);
  const Column<P> least = w.spare[0];
  const auto is_open = [=](int i) { return Mask(w.prices[i] == inf); };
  const auto neighbour = [=](int i) { return is_open(i) ? -inf : sign * w.prices[i]; };
  const auto ends = [=](int i) {
    const Mask own =
        sign < 0 ? w.bounds(i).ends() : Mask(!(is_open(i) & is_open(i + 1) & w.linked(i)));
    return Mask(own | w.is_final(i));
  };
  const auto kept = [=](int i) { return w.leaks ? w.retention[i] : F::all(1); };
  const auto own = [=](int i) {
    const V after = w.linked(i) ? F::times(kept(i + 1), neighbour(i + 1)) : -inf;
    return maximum(w.movable(i) ? minimum(sign * w.spare[1][i], inf) : -inf, after);
  };
  w.tile.look_ahead(w.prices);
  const auto forwards = [=](int i) {
    const V handed_on = (w.linked(i) & !w.is_final(i)) ? neighbour(i) : -inf;
    return Map{kept(i) > 0 ? 1 / kept(i) : F::all(1), V{}, ends(i) ? handed_on : own(i),
               ends(i) ? handed_on : inf};
  };
  w.tile.template sweep<kForwards>(-inf, forwards, [=](int i, V before, const Map& map) {
    least[i] = maximum(own(i), map.carried(before));
  });
  w.tile.template sweep<kBackwards>(
      V{}, [=](int i) { return Map{kept(i + 1), V{}, least[i], ends(i) ? least[i] : inf}; },
      [=](int i, V after, const Map& map) { least[i] = map(after); });
  w.tile.each([=](int i) {
    const V chosen = sign < 0 ? -least[i] : (least[i] == -inf ? V{} : least[i]);
    w.prices[i] = (sign < 0 ? w.at_minus_infinity(i) : is_open(i)) ? chosen : w.prices[i];
  });
}

template <class Layout>
JAXASC_PASS void price(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const auto is_open = [=](int i) { return Mask(w.at_minus_infinity(i) | w.at_plus_infinity(i)); };
  if (!P::any(w.tile.reduce(V{}, Most{}, [=](int i) { return F::flag(is_open(i)); }) > 0)) return;
  w.term.visit([&](auto at) { store_slopes(w, at); });
  w.tile.each([=](int i) { w.prices[i] = is_open(i) ? F::all(F::kInf) : w.prices[i]; });
  JAXASC_LOOP for (int sign = -1; sign <= 1; sign += 2) {
    if (P::any(w.tile.reduce(V{}, Most{}, [=](int i) { return w.prices[i]; }) == F::kInf))
      choose_prices(w, T(sign));
  }
}

// The sign of a level's multiplier: 1 where the price falls next, and -1 where it rises.
template <bool kMayLeak = true, class Layout>
JAXASC_INLINE auto price_drop(const Work<Layout>& w, int i) {
  JAXASC_TYPES(Layout);
  const bool leaks = kMayLeak && w.leaks;
  const V price = w.prices[i],
          after = leaks ? F::times(w.retention[i + 1], w.prices[i + 1]) : w.prices[i + 1];
  const V drop = price > after ? F::all(1) : -F::flag(price < after);
  if (!leaks) return drop;
  const V rounding =
      kDiscountUlps * (F::kEpsilon * minimum(F::abs(price), F::abs(after)) + F::kTiny);
  return F::abs(price - after) <= rounding ? V{} : drop;
}

}  // namespace jaxasc::JAXASC_TARGET
