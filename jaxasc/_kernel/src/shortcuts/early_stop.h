// An answer from a bracket that is still wide, in place of the recovery. See schedule.h.
#pragma once

#include "bisection/verify.h"

namespace jaxasc::JAXASC_TARGET {

constexpr Allowance kEarlyAllowance{kEarlyUlps, float(kUsualRounding), true, 0};

// Sharing out a wide bracket is a secant step, which places the price too.
template <bool kLeaks, class Layout>
JAXASC_PASS void secant_step(const Work<Layout> w, const Column<typename Layout::F::Pack> shares) {
  JAXASC_TYPES(Layout);
  // A variable that meets a bound alone meets it exactly, which its share would not. Rounding can
  // put that just outside its bracket, so the check decides.
  const auto place_alone = [=](int i, const Lack<F>& end, V share) {
    const V alone = clip(end.due + w.alpha[i], w.lower[i], w.upper[i]);
    w.x[i] = (end.bounds.ends() & end.is_alone) ? alone : F::all(F::kNaN);
    return share;
  };
  share_blocks<kLeaks>(w, place_alone, [=](int i, V share) {
    w.x[i] = F::is_number(w.x[i]) ? w.x[i] : F::interpolate(w.x_low[i], w.x_high[i], share);
    w.prices[i] = F::interpolate(w.template price_at<kLeaks>(i, w.own_key(i)),
                                 w.template high_price<kLeaks>(i), share);
    shares[i] = share;
  });
  if (!w.stored) return;
  const auto add_up = [=](int i) {
    return w.template block_step<kLeaks>(w.retention[i], w.template bounds<kLeaks>(i),
                                         w.x[i] - w.alpha[i]);
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const auto& map) {
    const LevelBounds<V> bounds = w.template bounds<kLeaks>(i);
    w.level[i] = clip(map.carried(before) + map.add, bounds.low, bounds.high);
  });
  w.tile.look_back(w.level);
}

// What only the full search can tell: ties, whether x is just on a bound or just off it, and the
// price of a block that ran out of prices or filled up. The second part marks a price of -inf.
template <class Layout, class At>
JAXASC_PASS auto doubts(const Work<Layout> w, const At at,
                        const Column<typename Layout::F::Pack> shares) {
  JAXASC_TYPES(Layout);
  return w.tile.reduce(Two<V>{}, Both<Most>{}, [=](int i) {
    const V x = w.x[i], low = w.x_low[i], high = w.x_high[i];
    const V nudge = kEarlyUlps * F::kEpsilon * F::abs(x) + 4 * F::kTiny;
    Mask sure = (at(i).strictly_convex() | (high - low <= nudge)) & !w.at_plus_infinity(i);
    sure &= ((low > w.lower[i]) | (x <= w.lower[i])) & ((high < w.upper[i]) | (x >= w.upper[i]));
    sure &= !((shares[i] == 1) & !w.at_zero(i) & (low < x) & (x >= w.upper[i]));
    return Two<V>{F::flag(!sure), F::flag(w.at_minus_infinity(i))};
  });
}

// Returns the rows whose answer is worth verifying, and those of them that still need prices.
template <class Layout>
JAXASC_INLINE auto stop_early(const Work<Layout>& w, bool with_ties) {
  JAXASC_TYPES(Layout);
  const Column<P> shares = w.spare[0];
  w.leaks ? secant_step<true>(w, shares) : secant_step<false>(w, shares);
  if (with_ties) w.tile.each([ties = w.ties](int i) { ties[i] = V{}; });
  const Two<V> found = w.term.visit([&](auto at) { return doubts(w, at, shares); });
  return Two<Mask>{found.first == 0, (found.first == 0) & (found.second > 0)};
}

}  // namespace jaxasc::JAXASC_TARGET
