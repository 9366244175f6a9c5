// Check an answer against the optimality conditions: the twin of _methods/verification.py.
#pragma once

#include "bisection/recover.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kUlps = 256;
// A search that stops early is kept only if it is as good as a full one.
constexpr int kUlpsEarly = 8;
constexpr int kBlind = 3;  // its place in causes_for

// Leaves -1 or +1 in `spare` where a level is below or above what bounds and prices demand.
template <class Layout>
JAXASC_PASS void level_violations(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const auto add_up = [=](int i) { return LevelStep<V>(w.pins_at(i), w.x[i] - w.alpha[i]); };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const LevelStep<V>& map) {
    w.level[i] = before + map.gain;
  });
  const auto terms = [=](int i) { return 4 * (F::abs(w.x[i]) + F::abs(w.alpha[i])); };
  V most = F::all(F::kInf);
  if constexpr (!Layout::kInOrder) {
    const V highest = w.tile.reduce(V{}, Most{}, [=](int i) { return F::abs(w.level[i]); });
    most = w.tile.reduce(V{}, Total{}, terms) + T(w.tile.depth()) * highest;
  }
  // A running bound on the rounding error, in units of epsilon.
  const auto accumulate = [=](int i) {
    const Pins<V> pins = w.pins_at(i);
    const V initial = pins.ends() ? 4 * F::abs(pins.low) : V{};
    return Clip<V>{terms(i) + F::abs(w.level[i]), initial, pins.ends() ? initial : most};
  };
  w.tile.halo(w.prices, V{}, V{});
  const T least = T(w.tile.n()) * F::kTiny;
  w.tile.template sweep<kForwards>(V{}, accumulate, [=](int i, V before, const Clip<V>& map) {
    // The bound is a worst case. An early stop is held to what rounding usually does.
    const V bound = before + map.add;
    const V allowed = w.exact() ? bound + 8 * F::abs(w.datum(i)) : bound / 16 + map.add;
    const V tolerance = F::kEpsilon * allowed + least;
    const Pins<V> by_key = w.pins_at(i), by_price = w.pins(i, w.prices[i], w.prices[i + 1]);
    const V over = F::flag(!(w.level[i] <= minimum(by_key.high, by_price.high) + tolerance));
    w.spare[i] = w.level[i] >= maximum(by_key.low, by_price.low) - tolerance ? over : F::all(-1);
  });
}

template <class Struct>
JAXASC_INLINE auto underflow(const Struct& cost) {
  return 4 * Struct::F::kTiny * (1 + cost.slope_factor());
}

// Each row's fault, leaving blindness aside, and whether any of its prices is near an edge.
template <class Layout, class At>
JAXASC_PASS auto diagnose(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  const T precision = T(w.exact() ? kUlps : kUlpsEarly) * F::kEpsilon;
  const auto least = [](Two<I> a, Two<I> b) {
    return Two<I>{minimum(a.first, b.first), a.second | b.second};
  };
  return w.tile.reduce(Two<I>{F::keys(kNoFault), I{}}, least, [=](int i) {
    const auto cost = at(i);
    const V x = w.x[i], price = w.prices[i], lower = w.lower[i], upper = w.upper[i],
            side = w.spare[i];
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
    // A cost that is flat within a wide cell needs the full search, which handles ties.
    if (!w.exact()) optimal &= cost.strictly_convex() | (width <= nudge);
    const Mask near = F::abs(x) < F::kFarOut;
    I fault = F::keys(kNoFault);
    if (P::any_here(!(optimal & near))) {
      fault = fault_at(w.tile, i, w.causes, [&](auto report) {
        report(!((side < 0) & w.soared(i) & (x >= upper)));
        report(!((side > 0) & w.sunk(i) & (x <= lower)));
        report(near |
               !(F::abs(x) >= (width > F::kHuge / 2 ? F::all(F::kFarOut) : F::all(F::kHuge / 2))));
        report(!F::never());
        report(optimal);
      });
    }
    const V size = F::abs(w.high_price(i));
    const Mask edge = (size * (kUlps * F::kEpsilon) <= underflow(cost)) | (size >= F::kLargest);
    return Two<I>{fault, edge & (cost.strictly_convex() | (width > 0)) ? F::keys(1) : I{}};
  });
}

// The fault where two variables could trade, at prices that the floats cannot tell apart.
template <class Layout, class At>
JAXASC_PASS auto blindness(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  const V typical = w.typical(),
          size = w.tile.reduce(V{}, Total{}, [=](int i) { return F::abs(w.x[i]); });
  const Column<P> falls = w.level, rises = w.spare;
  const auto beyond = [=](int i) {
    return Mask((F::abs(w.high_price(i)) >= F::kLargest) & w.movable(i));
  };
  const auto add = [](Two<V> a, Two<V> b) {
    return Two<V>{a.first + b.first, a.second + b.second};
  };
  const Two<V> counts = w.tile.reduce(Two<V>{}, add, [=](int i) {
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
    const Mask blind = (suspect & trades) | (beyond(i) & is_tied(w, i, typical) & (overflows > 1));
    return fault_at(w.tile, i, w.causes + kBlind, [&](auto report) { report(!blind); });
  });
}

template <class Layout>
JAXASC_INLINE auto verify(const Work<Layout>& w) {
  JAXASC_TYPES(Layout);
  level_violations(w);
  return w.term.visit([&](auto at) {
    const Two<I> found = diagnose(w, at);
    return P::any(found.second != 0) ? minimum(found.first, blindness(w, at)) : found.first;
  });
}

}  // namespace jaxasc::JAXASC_TARGET
