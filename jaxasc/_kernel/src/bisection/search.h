// Bisect all prices at once: the twin of _methods/search.py and bracket.py.
#pragma once

#include "bisection/problem.h"

namespace jaxasc::JAXASC_TARGET {

// A problem with the columns that the steps work in.
//
// After some rounds, each price lies in a cell of `unit` keys that starts at `foot`. Keys are as in
// _floats.py, and the search is exact once the unit is 1. On an even grid they are instead the bits
// of floats from 1 to 2, which stand for prices from -width / 2 to width / 2.
template <class Layout>
struct Work : Problem<Layout> {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  Col feet, x_low, x_high, x, prices, level, spare, ties;
  Int unit = 0;
  bool even = false, one_block = false;
  V width{};
  static constexpr Int kEvenStart = F::kBias * F::kOne;

  JAXASC_INLINE Work(const Call& call, const Layout& tile)
      : Problem<Layout>(call, tile),
        feet(tile.column(0)),
        x_low(tile.column(1)),
        x_high(tile.column(2)),
        x(tile.column(3)),
        prices(tile.column(4)),
        level(tile.column(5)),
        spare(tile.column(6)),
        ties(tile.column(7)) {}

  JAXASC_INLINE bool exact() const { return unit == 1; }
  JAXASC_INLINE I foot(int i) const { return F::bits(feet[i]); }
  JAXASC_INLINE Int bottom() const { return even ? kEvenStart : F::kBottom; }
  JAXASC_INLINE Int top() const { return even ? kEvenStart + F::kOne : F::kTop; }
  // The foot of the cell that ends at a price of 0.
  JAXASC_INLINE Int below_zero() const {
    return unit < 0 ? unit : (even ? kEvenStart + (F::kOne / 2) : 0) - unit;
  }
  JAXASC_INLINE V price_at(I key) const {
    return even ? (F::from_bits(key) - T(1.5)) * width : F::from_key(key);
  }
  JAXASC_INLINE V low_price(int i) const { return price_at(foot(i)); }
  JAXASC_INLINE V high_price(int i) const { return price_at(foot(i) + unit); }
  JAXASC_INLINE Mask sunk(int i) const { return foot(i) <= bottom(); }
  JAXASC_INLINE Mask soared(int i) const { return foot(i) >= top() - unit; }
  JAXASC_INLINE Pins<V> pins_at(int i) const { return this->pins(i, foot(i), foot(i + 1)); }
};

// Moves every foot up to its trial key or leaves it, given the gain in level at that key. A round
// can be short, so it copies its arguments itself, which loads only what it uses.
template <class Layout, class Gain>
JAXASC_PASS void two_sided_round(const Work<Layout>& work, const Gain& gain_at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Gain gain = gain_at;
  const Int bit = w.unit;
  const I below_zero = F::keys(w.below_zero());
  w.tile.halo(w.feet, V{}, F::from_bits(below_zero));
  const auto add_up = [=](int i) {
    const I foot = w.foot(i), after = w.foot(i + 1);
    const V floor = w.floors[i], ceiling = w.ceilings[i];
    return Clip<V>{gain(i, foot ^ bit), foot < after ? ceiling : floor,
                   foot > after ? floor : ceiling};
  };
  w.tile.template sweep<kForwards>(
      V{}, add_up, [=](int i, V before, const Clip<V>& map) { w.level[i] = before + map.add; });
  const auto follow = [=](int i) {
    const auto verdict = [&](V bound) {
      return w.foot(i) ^ (w.level[i] < bound ? F::keys(bit) : I{});
    };
    return Clamp<I>{verdict(w.floors[i]), verdict(w.ceilings[i])};
  };
  w.tile.template sweep<kBackwards>(below_zero, follow, [=](int i, I after, const Clamp<I>& map) {
    w.feet[i] = F::from_bits(map(after));
  });
}

// The same where prices can only fall. It needs no bounds, and stores no levels.
template <class Layout, class Gain>
JAXASC_PASS void one_sided_round(const Work<Layout>& work, const Gain& gain_at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Gain gain = gain_at;
  const Int bit = w.unit;
  w.tile.halo(w.feet, V{}, V{});
  const auto add_up = [=](int i) {
    return Clip<V>{gain(i, w.foot(i) ^ bit), V{},
                   w.foot(i) == w.foot(i + 1) ? F::all(F::kInf) : V{}};
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const Clip<V>& map) {
    w.feet[i] = F::from_bits(w.foot(i) ^ (before + map.add < 0 ? F::keys(bit) : I{}));
  });
  w.tile.template sweep<kBackwards>(
      F::keys(F::kSignBit), [=](int i) { return Raise<I>{w.foot(i)}; },
      [=](int i, I after, const Raise<I>& map) { w.feet[i] = F::from_bits(map(after)); });
}

// The same where a row is one block, so that only its first foot need be kept.
template <class Layout, class Gain>
JAXASC_PASS void one_block_round(const Work<Layout>& work, const Gain& gain_at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Gain gain = gain_at;
  const I foot = w.foot(0), trial = foot ^ w.unit;
  const V level = w.tile.reduce(V{}, Total{}, [=](int i) { return gain(i, trial); });
  w.feet[0] = F::from_bits(level < 0 ? trial : foot);
}

// Most prices are within a factor of 256 of 2 or -2. After two rounds, one sum can show that, which
// settles the high bits of the exponent. Returns the number of rounds that are then done.
template <class Layout, class Gain>
JAXASC_INLINE int skip_exponents(Work<Layout>& w, const Gain& gain) {
  JAXASC_TYPES(Layout);
  constexpr Int kSecond = Int{1} << (F::kBits - 2), kLast = 8 * F::kOne;
  const I foot = w.foot(0);
  const auto rose = (foot & kSecond) != 0;
  const I start = rose ? foot : foot | (kSecond - 2 * kLast), hoped = rose ? foot : start | kLast;
  w.feet[0] = F::from_bits(start);
  w.unit = kLast;
  one_block_round(w, gain);
  if (!P::any(w.foot(0) != hoped)) return F::kBits - F::kMantissa - 3;
  w.feet[0] = F::from_bits(foot);
  return 2;
}

// Whether nothing falls due before the end, in any row.
template <class Layout>
JAXASC_PASS bool has_one_block(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  if (!Layout::kInOrder || !w.one_sided) return false;
  for (int i = 0; i < w.tile.n() - 1; ++i) {
    if (P::any(w.alpha[i] > w.lower[i])) return false;
  }
  return true;
}

template <class Layout, class At>
JAXASC_PASS void respond_to_trials(const Work<Layout> w, const At at) {
  w.tile.each(
      [=](int i) { w.x[i] = w.respond(at, i, w.price_at(w.foot(i) ^ w.unit)) - w.alpha[i]; });
}

template <class Layout, class At>
JAXASC_PASS void bracket(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  w.tile.each([=](int i) {
    // Keys beyond the infinities stand for those. Such a cell's foot stays a multiple of the unit.
    const I foot = clip(w.foot(i), F::keys(w.bottom() + 1 - w.unit), F::keys(w.top() - w.unit));
    w.feet[i] = F::from_bits(foot);
    w.x_low[i] = w.respond(at, i, w.price_at(maximum(foot, F::keys(w.bottom()))));
    w.x_high[i] = w.respond(at, i, w.high_price(i));
  });
  w.tile.halo(w.feet, V{}, F::from_bits(F::keys(w.below_zero())));
}

// For an affine H on an even grid: the gain at a key, in as few operations as can be.
template <class Layout, class At>
JAXASC_PASS auto even_gain(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  const Column<P> least = w.x_low, most = w.x_high, middle = w.x, rate = w.prices;
  w.tile.each([=](int i) {
    least[i] = w.lower[i] - w.alpha[i];
    most[i] = w.upper[i] - w.alpha[i];
    middle[i] = at(i).inverse_slope(w.untilted(V{}, i)) - w.alpha[i];
    rate[i] = w.width * at(i).cached;
  });
  return [=](int i, I key) {
    return clip(middle[i] + (F::from_bits(key) - T(1.5)) * rate[i], least[i], most[i]);
  };
}

// Runs the rounds from `done` up to `rounds`, and finds H at both ends of each cell.
template <class Layout>
JAXASC_INLINE void search(Work<Layout>& w, int done, int rounds) {
  JAXASC_TYPES(Layout);
  const auto each_round = [&](const auto& round) {
    JAXASC_LOOP for (int count = done; count < rounds; ++count) {
      w.unit = w.even       ? F::kOne >> (count + 1)
               : count == 0 ? F::kSignBit
                            : Int{1} << (F::kBits - 1 - count);
      round(count);
    }
  };
  const auto run = [&](const auto& gain, const auto& prepare) {
    each_round([&](int /*count*/) {
      prepare();
      w.one_sided ? one_sided_round(w, gain) : two_sided_round(w, gain);
    });
  };
  const auto fill = [&](V foot) { w.tile.each([foot, feet = w.feet](int i) { feet[i] = foot; }); };
  const auto run_as_one_block = [&]([[maybe_unused]] const auto& gain) {
    if constexpr (Layout::kInOrder) {
      if (!w.one_block) return false;
      each_round([&](int& count) {
        one_block_round(w, gain);
        if (count == 1 && !w.even) count = skip_exponents(w, gain) - 1;
      });
      fill(w.feet[0]);
    }
    return w.one_block;
  };
  if (done == 0) fill(F::from_bits(F::keys(w.even ? w.bottom() : F::kSignBit)));
  // A cheap H gets rounds of its own, where that is worth the code. Any other is stored beforehand.
  const bool searched = w.term.visit([&](auto at) {
    using Struct = typename decltype(at)::Type;
    if constexpr (Struct::kAffine) {
      if (w.even) {
        const auto gain = even_gain(w, at);
        if (!run_as_one_block(gain)) run(gain, [] {});
        return true;
      }
    }
    const auto gain = [w, at](int i, I key) {
      return w.respond(at, i, F::from_key(key)) - w.alpha[i];
    };
    if (run_as_one_block(gain)) return true;
    if constexpr (Struct::kCheap && (Layout::kInOrder || (Struct::kAffine && P::kStride == 1))) {
      run(gain, [] {});
      return true;
    }
    return false;
  });
  if (!searched) {
    run([gains = w.x](int i, I /*key*/) { return gains[i]; },
        [&] { w.term.visit([&](auto at) { respond_to_trials(w, at); }); });
  }
  w.term.visit([&](auto at) { bracket(w, at); });
}

}  // namespace jaxasc::JAXASC_TARGET
