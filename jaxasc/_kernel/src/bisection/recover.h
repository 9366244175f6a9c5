// From a bracket on the prices to a feasible x: the twin of _methods/recovery.py.
#pragma once

#include "bisection/search.h"

namespace jaxasc::JAXASC_TARGET {

// The level after a variable, where the sum restarts at each pin.
template <class V>
struct LevelStep : Restart<V> {
  V gain;
  JAXASC_INLINE LevelStep(const Pins<V>& pins, V own)
      : Restart<V>{pins.ends() ? pins.low : own, pins.ends()}, gain(own) {}
  LevelStep() = default;
  JAXASC_INLINE LevelStep then(const LevelStep& later) const {
    LevelStep both = *this;
    static_cast<Restart<V>&>(both) = Restart<V>::then(later);
    return both;
  }
};

// Gives the variables of a block the same share of their intervals. In a wide cell this is a
// secant step, which places the price too. Leaves the shares in `level`.
template <class Layout>
JAXASC_PASS void share_out(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const auto add_up = [=](int i) {
    const Pins<V> pins = w.pins_at(i);
    return Two<LevelStep<V>>{{pins, w.x_low[i] - w.alpha[i]}, {pins, w.x_high[i] - w.alpha[i]}};
  };
  w.tile.template sweep<kForwards>(Two<V>{}, add_up, [=](int i, Two<V> before, const auto& map) {
    // In this order, a variable that meets a pin alone loses no digits to the level before it.
    const Pins<V> pins = w.pins_at(i);
    const V due = pins.high - before.first;
    const V width = (before.second - before.first) + (map.second.gain - map.first.gain);
    const V part = clip((due - map.first.gain) / width, V{}, F::all(1));
    const V share = width > 0 ? part : F::flag(!w.sunk(i));
    w.level[i] = (pins.ends() | w.is_last(i)) ? share : F::all(-1);
    // It also meets that pin exactly, which its share would not.
    const V alone = clip(due + w.alpha[i], w.x_low[i], w.x_high[i]);
    w.x[i] = (pins.ends() & (before.first == before.second)) ? alone : F::all(F::kNaN);
  });
  const auto spread = [=](int i) { return Restart<V>{maximum(w.level[i], V{}), w.level[i] >= 0}; };
  w.tile.template sweep<kBackwards>(V{}, spread, [=](int i, V after, const Restart<V>& map) {
    const V share = map(after), high = w.high_price(i);
    w.level[i] = share;
    const V x = F::interpolate(w.x_low[i], w.x_high[i], share);
    w.x[i] = w.exact() ? x : (F::is_number(w.x[i]) ? w.x[i] : x);
    w.prices[i] = w.exact() ? high : F::interpolate(w.low_price(i), high, share);
  });
}

// Where flat costs leave an infinite choice, x stays within this. A curved cost runs off.
template <class Layout, class At>
JAXASC_PASS auto runaway_limit(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  return w.tile.reduce(F::all(F::kFarOut), Most{}, [=](int i) {
    return (at(i).strictly_convex() & (w.x_high[i] - w.x_low[i] > F::kHuge / 2)) ? F::all(F::kInf)
                                                                                 : V{};
  });
}

// Walks back from the end, keeping each x unless the level before it is out of reach.
template <class Layout>
JAXASC_PASS void repair(const Work<Layout> w, const typename Layout::V limit) {
  JAXASC_TYPES(Layout);
  const Column<P> lowest = w.spare, highest = w.ties;
  const auto add_up = [=](int i) {
    const Pins<V> pins = w.pins_at(i);
    return Two<Clip<V>>{{w.x_low[i] - w.alpha[i], pins.low, pins.high},
                        {w.x_high[i] - w.alpha[i], pins.low, pins.high}};
  };
  w.tile.template sweep<kForwards>(Two<V>{}, add_up, [=](int i, Two<V> before, const auto& map) {
    lowest[i] = before.first + map.first.add;
    highest[i] = before.second + map.second.add;
    w.x[i] = F::abs(w.x[i]) > limit ? clip(V{}, w.x_low[i], w.x_high[i]) : w.x[i];
  });
  const auto reach = [=](int i) {
    const Pins<V> pins = w.pins_at(i);
    const V least = clip(lowest[i], pins.low, pins.high),
            most = clip(highest[i], pins.low, pins.high);
    return Clamp<V>{(w.is_last(i) & (F::abs(most) < limit)) ? most : least, most};
  };
  const auto step_back = [=](int i) {
    const V undo = w.alpha[i] - w.x[i];
    return Clip<V>{undo, reach(i).low + undo, reach(i).high + undo};
  };
  w.tile.template sweep<kBackwards>(V{}, step_back, [=](int i, V wanted, const Clip<V>& /*map*/) {
    w.level[i] = reach(i)(wanted);
  });
  w.tile.halo(w.level, V{}, V{});
  w.tile.each([=](int i) {
    const V level = w.level[i], before = w.level[i - 1], low = w.x_low[i], high = w.x_high[i];
    const Mask kept =
        F::abs(level + (w.alpha[i] - w.x[i]) - before) <= 4 * F::kEpsilon * F::abs(before);
    const V x = kept ? w.x[i] : clip(level - before + w.alpha[i], low, high);
    const Mask only_low = level <= lowest[i], only_high = level >= highest[i];
    w.x[i] = only_low == only_high ? x : (only_low ? low : high);
  });
}

template <class Layout>
JAXASC_INLINE auto is_tied(const Work<Layout>& w, int i, typename Layout::V scale) {
  JAXASC_TYPES(Layout);
  const V margin = 64 * F::kEpsilon * (F::abs(w.x[i]) + scale);
  return Mask((w.x[i] - w.x_low[i] > margin) & (w.x_high[i] - w.x[i] > margin));
}

// Marks the tight levels that have tied variables on both sides, within one block.
template <class Layout>
JAXASC_PASS void mark_ties(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const V typical = w.typical();
  const Column<P> tied = w.spare;
  w.tile.each([=](int i) {
    tied[i] = F::flag(is_tied(w, i, F::abs(w.level[i]) + typical));
    w.ties[i] = w.level[i] <= w.floor(i) ? F::all(1) : -F::flag(w.level[i] >= w.ceiling(i));
  });
  w.tile.halo(tied, V{}, V{});
  const auto earlier = [=](int i) {
    const Mask restart = w.pins_at(i).ends() | (w.ties[i] != 0);
    return Restart<V>{restart ? V{} : tied[i], restart};
  };
  w.tile.template sweep<kForwards>(V{}, earlier, [=](int i, V before, const Restart<V>& /*map*/) {
    w.ties[i] = before + tied[i] > 0 ? w.ties[i] : V{};
  });
  const auto later = [=](int i) {
    const Mask end = w.pins_at(i).ends();
    return Restart<V>{end ? V{} : tied[i + 1], end};
  };
  w.tile.template sweep<kBackwards>(F::all(1), later, [=](int i, V after, const Restart<V>& map) {
    w.ties[i] = map(after) > 0 ? w.ties[i] : V{};
  });
}

template <class Layout>
JAXASC_INLINE void recover(const Work<Layout>& w, bool with_ties) {
  share_out(w);
  if (!w.exact()) return;
  repair(w, w.term.visit([&](auto at) { return runaway_limit(w, at); }));
  if (with_ties) mark_ties(w);
}

}  // namespace jaxasc::JAXASC_TARGET
