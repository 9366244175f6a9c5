// Check an answer against the KKT conditions: the twin of `verify` in find.py.
#pragma once

#include "bisection/recover.h"

namespace jaxasc::JAXASC_TARGET {

// What the check allows. The defaults are those of find.py.
struct Allowance {
  int ulps = kOptimalityUlps;   // in x and its price
  float of_the_bound = 1;       // on a sum's rounding
  bool has_last_term = false;   // and that bound's last step in full
  int scale_ulps = kBoundUlps;  // of the level's scale
};

// Finds -1 or +1 where the sum of x is below or above what bounds and prices demand.
template <bool kLeaks, class Layout>
JAXASC_PASS void find_level_violations(const Work<Layout> w,
                                       const Column<typename Layout::F::Pack> violations,
                                       const Allowance allowance) {
  JAXASC_TYPES(Layout);
  const Column<P> level = w.spare[0];
  // Growth would magnify the sum's rounding, so it is taken from the recovered levels, and the sum
  // is held to those.
  const auto add_up = [=](int i) {
    const V kept = kLeaks ? minimum(w.retention[i], F::all(1)) : w.retention[i];
    const V growth = kLeaks ? (w.retention[i] - kept) * w.level[i - 1] : V{};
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
    const V allowed = bound * T(allowance.of_the_bound) +
                      (allowance.has_last_term ? map.add : V{}) +
                      T(allowance.scale_ulps) * w.level_scale(i);
    const V tolerance =
        F::kEpsilon * (kLeaks ? minimum(allowed, F::all(F::kLargest)) : allowed) + least;
    const LevelBounds<V> by_key = w.template bounds<kLeaks>(i);
    const LevelBounds<V> by_price =
        kLeaks ? pinned(w.floor(i), w.ceiling(i), price_drop(w, i), V{})
               : pinned(w.floor(i), w.ceiling(i), w.prices[i], w.prices[i + 1]);
    const V low = maximum(kLeaks ? w.level[i] : by_key.low, by_price.low);
    const V high = minimum(kLeaks ? w.level[i] : by_key.high, by_price.high);
    violations[i] =
        level[i] >= low - tolerance ? F::flag(!(level[i] <= high + tolerance)) : F::all(-1);
  });
}

template <class Struct>
JAXASC_INLINE auto underflow(const Struct& cost) {
  return 4 * Struct::F::kTiny * (1 + cost.slope_factor());
}

// Each row's fault, leaving unresolved prices aside, and whether any of its prices is near an edge.
template <class Layout, class At>
JAXASC_PASS auto diagnose(const Work<Layout> w, const At at,
                          const Column<typename Layout::F::Pack> violations, const int ulps) {
  JAXASC_TYPES(Layout);
  const T precision = T(ulps) * F::kEpsilon;
  return w.tile.reduce(Two<I>{F::keys(kNoFault), I{}}, Both<Least, Most>{}, [=](int i) {
    const auto cost = at(i);
    const V x = w.x[i], price = w.prices[i], lower = w.lower[i], upper = w.upper[i],
            side = violations[i];
    const V nudge = precision * F::abs(x) + 4 * F::kTiny, left = x - nudge, right = x + nudge;
    const V on_left = cost.slope(clip(left, lower, x)),
            on_right = cost.slope(clip(right, x, upper));
    V scale = F::abs(price) + cost.slope_scale(x);
    if (w.has_linear) scale += minimum(F::abs(on_left), F::abs(on_right)) + F::abs(w.linear[i]);
    const V slack = precision * minimum(scale, F::all(F::kLargest)) + underflow(cost);
    const V own = w.less_linear(price, i), width = w.x_high[i] - w.x_low[i];
    Mask optimal = ((left <= lower) | (on_left <= own + slack)) &
                   ((right >= upper) | (on_right >= own - slack));
    optimal &= F::is_number(x) & F::is_number(price) & (side == 0);
    const Mask near = F::abs(x) < F::kFarOut;
    I fault = F::keys(kNoFault);
    if (P::any_here(!(optimal & near))) {
      fault = fault_at(w.tile, i, [&](auto check) {
        check(!((side < 0) & w.at_plus_infinity(i) & (x >= upper)),
              w.one_sided ? Fault::ASCENDING_SHORT
                          : (w.stored ? Fault::STORED_SHORT : Fault::NESTED_SHORT));
        check(!((side > 0) & w.at_minus_infinity(i) & (x <= lower)),
              w.one_sided ? Fault::ASCENDING_OVER
                          : (w.stored ? Fault::STORED_OVER : Fault::NESTED_OVER));
        const V limit = width > F::kHuge / 2 ? F::all(F::kFarOut) : F::all(F::kHuge / 2);
        check(!(F::abs(x) >= limit), Fault::RUNS_OFF);
        check(optimal, Fault::NOT_OPTIMAL);
      });
    }
    const V size = F::abs(w.template high_price<false>(i));
    const Mask edge =
        (size * (kOptimalityUlps * F::kEpsilon) <= underflow(cost)) | (size >= F::kLargest);
    return Two<I>{fault, edge & (cost.strictly_convex() | (width > 0)) ? F::keys(1) : I{}};
  });
}

// The fault where two variables could trade, at prices that the floats cannot tell apart.
template <class Layout, class At>
JAXASC_PASS auto unresolved(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  const V typical = w.typical(),
          size = w.tile.reduce(V{}, Total{}, [=](int i) { return F::abs(w.x[i]); });
  const Column<P> falls = w.spare[0], rises = w.spare[1];
  const auto beyond = [=](int i) {
    return Mask((F::abs(w.high_price(i)) >= F::kLargest) & w.movable(i));
  };
  const Two<V> counts = w.tile.reduce(Two<V>{}, Both<Total>{}, [=](int i) {
    const V x = w.x[i], price = w.high_price(i), lost = underflow(at(i));
    const V step =
        kOptimalityUlps * F::kEpsilon * (F::abs(x) + typical + size / T(w.tile.n())) + 4 * F::kTiny;
    const Mask faint = F::abs(price) * (kOptimalityUlps * F::kEpsilon) <= lost;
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
    return fault_at(w.tile, i, [&](auto check) { check(!hidden, Fault::UNRESOLVED); });
  });
}

template <class Layout>
JAXASC_INLINE auto verify(const Work<Layout>& w, const Allowance allowance) {
  JAXASC_TYPES(Layout);
  const Column<P> violations = w.spare[1];
  w.forget_derived_values();
  w.leaks ? find_level_violations<true>(w, violations, allowance)
          : find_level_violations<false>(w, violations, allowance);
  w.forget_derived_values();
  return w.term.visit([&](auto at) {
    const Two<I> found = diagnose(w, at, violations, allowance.ulps);
    return P::any(found.second != 0) ? minimum(found.first, unresolved(w, at)) : found.first;
  });
}

}  // namespace jaxasc::JAXASC_TARGET
