// Check an answer against the KKT conditions: the twin of verification.py.
#pragma once

#include "bisection/price.h"
#include "bisection/recover.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kUnresolved = 3;  // its place in causes_for

// Finds -1 or +1 where the sum of x is below or above what bounds and prices demand.
template <bool kLeaks, class Layout>
JAXASC_PASS void find_level_violations(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const Column<P> level = w.summed_levels(), violations = w.level_violations();
  // Growth would magnify the sum's rounding, so it is taken from the recovered levels, and the sum
  // is held to those.
  const bool against_recovered = kLeaks && w.exact();
  const auto add_up = [=](int i) {
    const V kept = against_recovered ? minimum(w.retention[i], F::all(1)) : w.retention[i];
    const V growth = against_recovered ? (w.retention[i] - kept) * w.level[i - 1] : V{};
    const V gain = w.x[i] - w.alpha[i];
    return w.template block_step<kLeaks>(kept, w.template bounds<kLeaks>(i),
                                         kLeaks ? gain + growth : gain);
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const auto& map) {
    level[i] = map.carried(before) + map.add;
  });
  const auto terms = [=](int i) { return kTermUlps * (F::abs(w.x[i]) + F::abs(w.alpha[i])); };
  V most = F::all(F::kLargest);
  if constexpr (!Layout::kInOrder) {
    const Two<V> sizes = w.tile.reduce(Two<V>{}, Both<Total, Most>{},
                                       [=](int i) { return Two<V>{terms(i), F::abs(level[i])}; });
    most = minimum(sizes.first + T(w.tile.depth()) * sizes.second, most);
  }
  // A store that keeps nothing keeps no error.
  const auto if_emptied = [=](int i, V then, V otherwise) {
    if constexpr (kLeaks) return w.retention[i] == 0 ? then : otherwise;
    return otherwise;
  };
  // A running bound on the rounding error, in units of epsilon.
  const auto accumulate = [=](int i) {
    const LevelBounds<V> bounds = w.template bounds<kLeaks>(i);
    const V initial = bounds.ends() ? kTermUlps * F::abs(bounds.low) : V{};
    const V add = terms(i) + F::abs(level[i]);
    return Clip<V>{add, initial, bounds.ends() ? initial : if_emptied(i, add, most)};
  };
  w.tile.look_ahead(w.prices);
  const T least = T(w.tile.n()) * F::kTiny;
  w.tile.template sweep<kForwards>(V{}, accumulate, [=](int i, V before, const Clip<V>& map) {
    const V bound = if_emptied(i, V{}, before) + map.add;
    const V allowed =
        w.exact() ? bound + kBoundUlps * F::abs(w.datum(i)) : bound * T(kUsualRounding) + map.add;
    const V tolerance =
        F::kEpsilon * (kLeaks ? minimum(allowed, F::all(F::kLargest)) : allowed) + least;
    const LevelBounds<V> by_key = w.template bounds<kLeaks>(i);
    const LevelBounds<V> by_price =
        kLeaks ? pinned(w.floor(i), w.ceiling(i), price_drop(w, i), V{})
               : pinned(w.floor(i), w.ceiling(i), w.prices[i], w.prices[i + 1]);
    const V low = maximum(against_recovered ? w.level[i] : by_key.low, by_price.low);
    const V high = minimum(against_recovered ? w.level[i] : by_key.high, by_price.high);
    violations[i] =
        level[i] >= low - tolerance ? F::flag(!(level[i] <= high + tolerance)) : F::all(-1);
    if (w.stored && !w.exact()) w.level[i] = clip(level[i], by_key.low, by_key.high);
  });
}

template <class Struct>
JAXASC_INLINE auto underflow(const Struct& cost) {
  return 4 * Struct::F::kTiny * (1 + cost.slope_factor());
}

// Each row's fault, leaving unresolved prices aside, and whether any of its prices is near an edge.
template <class Layout, class At>
JAXASC_PASS auto diagnose(const Work<Layout> w, const At at, const int first_cause) {
  JAXASC_TYPES(Layout);
  const T precision = T(w.exact() ? kUlps : kEarlyUlps) * F::kEpsilon;
  return w.tile.reduce(Two<I>{F::keys(kNoFault), I{}}, Both<Least, Most>{}, [=](int i) {
    const auto cost = at(i);
    const V x = w.x[i], price = w.prices[i], lower = w.lower[i], upper = w.upper[i],
            side = w.level_violations()[i];
    const V nudge = precision * F::abs(x) + 4 * F::kTiny, left = x - nudge, right = x + nudge;
    const V on_left = cost.slope(clip(left, lower, x)),
            on_right = cost.slope(clip(right, x, upper));
    V scale = F::abs(price) + cost.slope_scale(x);
    if (w.tilted) scale += minimum(F::abs(on_left), F::abs(on_right)) + F::abs(w.tilt[i]);
    const V slack = precision * minimum(scale, F::all(F::kLargest)) + underflow(cost);
    const V own = w.untilted(price, i), width = w.x_high[i] - w.x_low[i];
    Mask optimal = ((left <= lower) | (on_left <= own + slack)) &
                   ((right >= upper) | (on_right >= own - slack));
    optimal &= F::is_number(x) & F::is_number(price) & (side == 0);
    if (!w.exact()) {
      // Only the full search handles ties, and tells whether x is just on a bound or just off it.
      optimal &= cost.strictly_convex() | (width <= nudge);
      optimal &= ((w.x_low[i] > lower) | (x <= lower)) & ((w.x_high[i] < upper) | (x >= upper));
    }
    const Mask near = F::abs(x) < F::kFarOut;
    I fault = F::keys(kNoFault);
    if (P::any_here(!(optimal & near))) {
      fault = fault_at(w.tile, i, first_cause, [&](auto report) {
        report(!((side < 0) & w.at_plus_infinity(i) & (x >= upper)));
        report(!((side > 0) & w.at_minus_infinity(i) & (x <= lower)));
        report(near |
               !(F::abs(x) >= (width > F::kHuge / 2 ? F::all(F::kFarOut) : F::all(F::kHuge / 2))));
        report(!F::never());
        report(optimal);
      });
    }
    const V size = F::abs(w.template high_price<false>(i));
    const Mask edge = (size * (kUlps * F::kEpsilon) <= underflow(cost)) | (size >= F::kLargest);
    return Two<I>{fault, edge & (cost.strictly_convex() | (width > 0)) ? F::keys(1) : I{}};
  });
}

// The fault where two variables could trade, at prices that the floats cannot tell apart.
template <class Layout, class At>
JAXASC_PASS auto unresolved(const Work<Layout> w, const At at, const int first_cause) {
  JAXASC_TYPES(Layout);
  const V typical = w.typical(),
          size = w.tile.reduce(V{}, Total{}, [=](int i) { return F::abs(w.x[i]); });
  const Column<P> falls = w.could_fall(), rises = w.could_rise();
  const auto beyond = [=](int i) {
    return Mask((F::abs(w.high_price(i)) >= F::kLargest) & w.movable(i));
  };
  const Two<V> counts = w.tile.reduce(Two<V>{}, Both<Total>{}, [=](int i) {
    const V x = w.x[i], price = w.high_price(i), lost = underflow(at(i));
    const V step =
        kUlps * F::kEpsilon * (F::abs(x) + typical + size / T(w.tile.n())) + 4 * F::kTiny;
    const Mask faint = F::abs(price) * (kUlps * F::kEpsilon) <= lost;
    falls[i] =
        F::flag(faint & (x - step > w.lower[i]) & (w.slope(at, i, x - step) >= price - lost));
    rises[i] =
        F::flag(faint & (x + step < w.upper[i]) & (w.slope(at, i, x + step) <= price + lost));
    return Two<V>{falls[i], rises[i]};
  });
  const V overflows = w.tile.reduce(V{}, Total{}, [=](int i) { return F::flag(beyond(i)); });
  return w.tile.reduce(F::keys(kNoFault), Least{}, [=](int i) {
    const Mask suspect = at(i).strictly_convex() & (w.x[i] != w.respond(at, i, V{}));
    const Mask trades = ((falls[i] > 0) & (counts.second > rises[i])) |
                        ((rises[i] > 0) & (counts.first > falls[i]));
    const Mask hidden = (suspect & trades) | (beyond(i) & is_tied(w, i, typical) & (overflows > 1));
    return fault_at(w.tile, i, first_cause + kUnresolved, [&](auto report) { report(!hidden); });
  });
}

template <class Layout>
JAXASC_INLINE auto verify(const Work<Layout>& w, int first_cause) {
  JAXASC_TYPES(Layout);
  w.leaks ? find_level_violations<true>(w) : find_level_violations<false>(w);
  return w.term.visit([&](auto at) {
    const Two<I> found = diagnose(w, at, first_cause);
    return P::any(found.second != 0) ? minimum(found.first, unresolved(w, at, first_cause))
                                     : found.first;
  });
}

}  // namespace jaxasc::JAXASC_TARGET
