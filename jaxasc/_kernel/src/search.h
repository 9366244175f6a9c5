// Bisect all prices at once: the twin of _methods/search.py and bracket.py.
#pragma once

#include "problem.h"

namespace jaxasc::JAXASC_TARGET {

// A problem with the columns that the steps work in.
//
// After some rounds, each price lies in a cell of `unit` keys that starts at `foot`. The search is
// exact once the unit is 1.
template <class Layout>
struct Work : Problem<Layout> {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  Col feet, x_low, x_high, x, prices, level, spare, ties;
  Int unit = 0;

  JAXASC_INLINE Work(const Call& call, const Layout& tile)
      : Problem<Layout>(call, tile), feet(tile.column(0)), x_low(tile.column(1)),
        x_high(tile.column(2)), x(tile.column(3)), prices(tile.column(4)), level(tile.column(5)),
        spare(tile.column(6)), ties(tile.column(7)) {}

  JAXASC_INLINE bool exact() const { return unit == 1; }
  JAXASC_INLINE I foot(int i) const { return F::bits(feet[i]); }
  JAXASC_INLINE V low_price(int i) const { return F::from_key(foot(i)); }
  JAXASC_INLINE V high_price(int i) const { return F::from_key(foot(i) + unit); }
  JAXASC_INLINE Mask sunk(int i) const { return foot(i) <= F::kBottom; }
  JAXASC_INLINE Mask soared(int i) const { return foot(i) >= F::kTop - unit; }
  JAXASC_INLINE Pins<V> pins_at(int i) const { return this->pins(i, foot(i), foot(i + 1)); }
};

// Moves every foot up to its trial key or leaves it, given the gain in level at that key.
template <class Layout, class Gain>
JAXASC_PASS void two_sided_round(const Work<Layout> w, typename Layout::F::Int bit, const Gain gain) {
  JAXASC_TYPES(Layout);
  const I below_zero = F::keys(bit < 0 ? bit : -bit);
  w.tile.halo(w.feet, V{}, F::from_bits(below_zero));
  const auto add_up = [=](int i) {
    const I foot = w.foot(i), after = w.foot(i + 1);
    const V floor = w.floors[i], ceiling = w.ceilings[i];
    return Clip<V>{gain(i, foot ^ bit), foot < after ? ceiling : floor, foot > after ? floor : ceiling};
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const Clip<V>& map) {
    w.level[i] = before + map.add;
  });
  const auto follow = [=](int i) {
    const auto verdict = [&](V bound) { return w.foot(i) ^ (w.level[i] < bound ? F::keys(bit) : I{}); };
    return Clamp<I>{verdict(w.floors[i]), verdict(w.ceilings[i])};
  };
  w.tile.template sweep<kBackwards>(below_zero, follow, [=](int i, I after, const Clamp<I>& map) {
    w.feet[i] = F::from_bits(map(after));
  });
}

// The same where prices can only fall. It needs no bounds, and stores no levels.
template <class Layout, class Gain>
JAXASC_PASS void one_sided_round(const Work<Layout> w, typename Layout::F::Int bit, const Gain gain) {
  JAXASC_TYPES(Layout);
  struct Step : AddThenRaise<V> {
    V gain;
    JAXASC_INLINE Step then(const Step& later) const { return {AddThenRaise<V>::then(later), gain}; }
  };
  w.tile.halo(w.feet, V{}, V{});
  const auto add_up = [=](int i) {
    const V own = gain(i, w.foot(i) ^ bit);
    return Step{{w.foot(i) == w.foot(i + 1) ? own : F::all(-F::kInf), V{}}, own};
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const Step& map) {
    w.feet[i] = F::from_bits(w.foot(i) ^ (before + map.gain < 0 ? F::keys(bit) : I{}));
  });
  w.tile.template sweep<kBackwards>(
      F::keys(F::kSignBit), [=](int i) { return Raise<I>{w.foot(i)}; },
      [=](int i, I after, const Raise<I>& map) { w.feet[i] = F::from_bits(map(after)); });
}

template <class Layout, class At>
JAXASC_PASS void respond_to_trials(const Work<Layout> w, const At at, typename Layout::F::Int bit) {
  w.tile.each([=](int i) {
    w.x[i] = w.respond(at, i, Layout::F::from_key(w.foot(i) ^ bit)) - w.alpha[i];
  });
}

template <class Layout>
struct StoredGain {
  Column<typename Layout::F::Pack> gains;
  JAXASC_INLINE auto operator()(int i, typename Layout::F::I /*trial*/) const { return gains[i]; }
};

template <class Layout, class At>
JAXASC_PASS void bracket(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  w.tile.each([=](int i) {
    // Keys beyond the infinities stand for those. Such a cell's foot stays a multiple of the unit.
    const I foot = clip(w.foot(i), F::keys(F::kBottom + 1 - w.unit), F::keys(F::kTop - w.unit));
    w.feet[i] = F::from_bits(foot);
    w.x_low[i] = w.respond(at, i, F::from_key(maximum(foot, F::keys(F::kBottom))));
    w.x_high[i] = w.respond(at, i, w.high_price(i));
  });
  w.tile.halo(w.feet, V{}, F::from_bits(F::keys(-w.unit)));
}

// Runs the rounds from `done` up to `rounds`, and finds H at both ends of each cell.
template <class Layout>
JAXASC_INLINE void search(Work<Layout>& w, int done, int rounds) {
  JAXASC_TYPES(Layout);
  const auto round = [&](const auto& gain) {
    w.one_sided ? one_sided_round(w, w.unit, gain) : two_sided_round(w, w.unit, gain);
  };
  JAXASC_LOOP for (int count = done; count < rounds; ++count) {
    w.unit = count == 0 ? F::kSignBit : Int{1} << (F::kBits - 1 - count);
    const bool stored = w.term.visit([&](auto at) {
      // Where a round of its own is not worth the code, H is worked out beforehand.
      if constexpr (decltype(at)::Type::kCheap && (Layout::kInOrder || (decltype(at)::Type::kAffine && P::kStride == 1))) {
        round([w, at](int i, I trial) { return w.respond(at, i, F::from_key(trial)) - w.alpha[i]; });
        return false;
      } else {
        respond_to_trials(w, at, w.unit);
        return true;
      }
    });
    if (stored) round(StoredGain<Layout>{w.x});
  }
  w.term.visit([&](auto at) { bracket(w, at); });
}

}  // namespace jaxasc::JAXASC_TARGET
