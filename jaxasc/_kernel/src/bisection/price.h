// A finite price for the blocks that have a whole range of them: the twin of _methods/pricing.py.
#pragma once

#include "derivatives/blocks.h"
#include "bisection/search.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout, class At>
JAXASC_PASS void store_slopes(const Work<Layout> w, const At at,
                              Column<typename Layout::F::Pack> to) {
  w.tile.each([=](int i) { to[i] = w.slope(at, i, w.x[i]); });
}

// Takes the slopes at x from `spare`, and overwrites `level`.
template <class Layout>
JAXASC_PASS void choose_prices(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const V inf = F::all(F::kInf);
  const Column<P> slopes = w.spare, limits = w.level;
  const auto linked = [=](int i) { return w.floor(i) < w.ceiling(i); };

  // A block with every variable on its lower bound takes the lowest of their slopes and of its
  // neighbours' prices.
  w.tile.each([=](int i) { w.prices[i] = (w.sunk(i) | w.soared(i)) ? inf : w.prices[i]; });
  w.tile.halo(w.prices, inf, V{});
  const auto hand_on = [=](int i) {
    return Restart<V>{linked(i) ? w.prices[i] : inf, !F::never()};
  };
  w.tile.template sweep<kForwards>(inf, hand_on, [=](int i, V before, const Restart<V>& /*map*/) {
    const V own = w.movable(i) ? maximum(slopes[i], -inf) : inf;
    limits[i] = -minimum(own, minimum(before, linked(i) ? w.prices[i + 1] : inf));
  });
  block_max(w.tile, limits, [=](int i) { return Mask(w.pins_at(i).ends() | w.is_last(i)); }, V{});

  // A block that is short by a rounding error, or cannot move at all, takes the row's top price.
  V top = w.tile.reduce(-inf, Most{}, [=](int i) {
    w.prices[i] = w.sunk(i) ? -limits[i] : w.prices[i];
    const V own =
        w.prices[i] == inf ? (w.movable(i) ? minimum(slopes[i], inf) : -inf) : w.prices[i];
    return (w.is_last(i) & linked(i)) ? maximum(own, V{}) : own;
  });
  top = top == -inf ? V{} : top;
  w.tile.each([=](int i) { w.prices[i] = w.prices[i] == inf ? top : w.prices[i]; });
}

// Returns the rows that only an exact search can price: a block ran out of prices, or filled up
// somewhere within its cell.
template <class Layout>
JAXASC_PASS auto price(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const V kind = w.tile.reduce(V{}, Most{}, [=](int i) {
    const Mask filled = (w.level[i] == 1) & (w.foot(i) != w.below_zero()) & (w.x_low[i] < w.x[i]) &
                        (w.x[i] >= w.upper[i]);
    return (w.soared(i) | (w.exact() ? F::never() : filled)) ? F::all(2) : F::flag(w.sunk(i));
  });
  if (P::any(w.exact() ? kind > 0 : kind == 1)) {
    w.term.visit([&](auto at) { store_slopes(w, at, w.spare); });
    choose_prices(w);
  }
  return w.exact() ? F::never() : Mask(kind > 1);
}

}  // namespace jaxasc::JAXASC_TARGET
