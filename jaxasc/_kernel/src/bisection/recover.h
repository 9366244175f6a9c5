// From a bracket to a feasible x and finite prices: the twin of recovery.py.
#pragma once

#include "bisection/bracket.h"

namespace jaxasc::JAXASC_TARGET {

// Completes up_to_bounds of recovery.py. `x` holds the responses that x_high was raised from.
template <class Layout>
JAXASC_PASS void share_room(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const auto falls_short = [=](int i, V sharers) {
    const V room = kAbsorbedUlps * F::kEpsilon * F::abs(w.upper[i]);
    return Mask((w.x_high[i] - w.x[i]) * minimum(sharers, F::all(kMostSharers)) > room);
  };
  const auto could = [=](int i) { return F::flag(falls_short(i, F::all(kMostSharers))); };
  if (!P::any(w.tile.reduce(V{}, Most{}, could) > 0)) return;
  const Column<P> count = w.spare[0];
  const auto ends = [=](int i) { return Mask(w.bounds(i).ends() | w.is_final(i)); };
  const auto is_free = [=](int i) {
    return F::flag((w.lower[i] < w.x[i]) & (w.x[i] < w.upper[i]));
  };
  w.tile.template sweep<kForwards>(
      V{}, [=](int i) { return Restart<V>{ends(i) ? V{} : is_free(i), ends(i)}; },
      [=](int i, V before, const Restart<V>& /*map*/) { count[i] = before + is_free(i); });
  w.tile.template sweep<kBackwards>(
      V{}, [=](int i) { return Restart<V>{ends(i) ? count[i] : V{}, ends(i)}; },
      [=](int i, V after, const Restart<V>& map) {
        w.x_high[i] = falls_short(i, map(after)) ? w.x[i] : w.x_high[i];
      });
}

// What a block lacks at its end, with each variable at x_low.
template <class F>
struct Shortfall {
  using V = typename F::V;
  LevelBounds<V> bounds;
  V due;                      // from the last variable
  V shortfall;                // of the whole block
  V width;                    // what x_high would add
  typename F::Mask is_alone;  // no earlier variable can move
};

// Gives the variables of a block the same share of their intervals. Calls adjust(i, the Shortfall,
// the share) for the share to keep at the end of a block, and then use(i, its block's share).
template <bool kLeaks, class Layout, class Adjust, class Use>
JAXASC_INLINE void share_blocks(const Work<Layout>& w, const Adjust& adjust, const Use& use) {
  JAXASC_TYPES(Layout);
  const Column<P> shares = w.spare[0];
  const auto add_up = [=](int i) {
    const auto step = [&](V x) {
      return w.template block_step<kLeaks>(w.retention[i], w.template bounds<kLeaks>(i),
                                           x - w.alpha[i]);
    };
    return Two<decltype(step(V{}))>{step(w.x_low[i]), step(w.x_high[i])};
  };
  w.tile.template sweep<kForwards>(Two<V>{}, add_up, [=](int i, Two<V> before, const auto& map) {
    // In this order, a variable that meets a bound alone loses no digits to the level before it.
    const LevelBounds<V> bounds = w.template bounds<kLeaks>(i);
    const V due = bounds.high - map.first.carried(before.first), shortfall = due - map.first.add;
    const V width =
        map.first.carried(before.second - before.first) + (map.second.add - map.first.add);
    const V part =
        adjust(i, Shortfall<F>{bounds, due, shortfall, width, before.first == before.second},
               clip(shortfall / width, V{}, F::all(1)));
    const V share = width > 0 ? part : F::flag(!w.at_minus_infinity(i));
    shares[i] = (bounds.ends() | w.template is_final<kLeaks>(i)) ? share : F::all(-1);
  });
  const auto spread = [=](int i) { return Restart<V>{maximum(shares[i], V{}), shares[i] >= 0}; };
  w.tile.template sweep<kBackwards>(
      V{}, spread, [=](int i, V after, const Restart<V>& map) { use(i, map(after)); });
}

template <bool kLeaks, class Layout>
JAXASC_PASS void share_out(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  // Variables that are exactly at their upper bounds can overshoot by the last sum's rounding.
  const auto mark_filled = [=](int i, const Shortfall<F>& end, V share) {
    const Mask fills =
        F::abs(end.width - end.shortfall) <= kFillUlps * F::kEpsilon * F::abs(w.alpha[i]);
    return (fills & end.bounds.ends() & (end.shortfall > 0)) ? F::all(kFilled) : share;
  };
  share_blocks<kLeaks>(w, mark_filled, [=](int i, V share) {
    const V x = F::interpolate(w.x_low[i], w.x_high[i], share);
    const V room = 2 * kAbsorbedUlps * F::kEpsilon * F::abs(x);
    const Mask stays = (share == T(kFilled)) & (x - w.x_low[i] <= room) & (x >= w.upper[i]);
    w.x_low[i] = stays ? x : w.x_low[i];
    w.x[i] = x;
    w.prices[i] = w.template high_price<kLeaks>(i);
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

// Dividing by the retention magnifies errors. So this sweeps only the deviation from the wanted
// levels, which is exactly 0 unless one of them was clipped.
template <class Layout, class Reach>
JAXASC_INLINE void walk_back(const Work<Layout>& w, const Reach& reach,
                             typename Layout::F::Mask rows, int noise_ulps) {
  JAXASC_TYPES(Layout);
  const Column<P> unclipped = w.spare[0];
  w.tile.template sweep<kForwards, true>(
      V{},
      [=](int i) { return w.template clipped_step<true>(i, w.bounds(i), w.x[i] - w.alpha[i]); },
      [=](int i, V before, const auto& map) { unclipped[i] = map.carried(before) + map.add; });
  const auto wanted = [=](int i) { return clip(unclipped[i], w.bounds(i).low, w.bounds(i).high); };
  const auto step_back = [=](int i) {
    const V growth = w.retention[i] > 0 ? 1 / w.retention[i] : V{}, level = wanted(i);
    const auto before = [&](V deviation) {
      return F::times(growth, deviation + (level - unclipped[i]));
    };
    return ScaledClip<F, true>{growth, before(V{}), before(reach(i).low - level),
                               before(reach(i).high - level)};
  };
  w.tile.template sweep<kBackwards, true>(
      V{}, step_back, [=](int i, V deviation, const auto& /*map*/) {
        const Clamp<V> range = reach(i);
        const V sum = wanted(i) + deviation,
                noise = T(noise_ulps) * F::kEpsilon * F::abs(wanted(i));
        const V level = deviation >= range.high - wanted(i)
                            ? range.high
                            : range(F::abs(sum) < noise ? V{} : sum);
        w.level[i] = rows ? (deviation <= range.low - wanted(i) ? range.low : level) : w.level[i];
      });
}

// Walks back from the end, keeping each x unless the level before it is out of reach.
template <bool kLeaks, class Layout>
JAXASC_PASS void repair(const Work<Layout> w, const typename Layout::V limit) {
  JAXASC_TYPES(Layout);
  const Column<P> lowest = w.spare[1], highest = w.spare[2];
  Mask idle = F::never();  // a store that leaks takes in nothing that is worth 0
  if constexpr (kLeaks) {
    const V leak = w.tile.reduce(V{}, Most{}, [=](int i) { return F::abs(w.retention[i] - 1); });
    idle = (leak > 0) & (limit < F::kInf);
  }
  const auto add_up = [=](int i) {
    const auto step = [&](V x) {
      return w.template clipped_step<kLeaks>(i, w.template bounds<kLeaks>(i), x - w.alpha[i]);
    };
    return Two<decltype(step(V{}))>{step(w.x_low[i]), step(w.x_high[i])};
  };
  w.tile.template sweep<kForwards>(Two<V>{}, add_up, [=](int i, Two<V> before, const auto& map) {
    lowest[i] = map.first.carried(before.first) + map.first.add;
    highest[i] = map.second.carried(before.second) + map.second.add;
    const Mask stays = (F::abs(w.x[i]) > limit) | (idle & w.at_zero(i));
    w.x[i] = stays ? clip(V{}, w.x_low[i], w.x_high[i]) : w.x[i];
  });
  const auto reach = [=](int i) {
    const LevelBounds<V> bounds = w.template bounds<kLeaks>(i);
    const V least = clip(lowest[i], bounds.low, bounds.high),
            most = clip(highest[i], bounds.low, bounds.high);
    return Clamp<V>{
        (w.template is_final<kLeaks>(i) & !idle & (F::abs(most) < limit)) ? most : least, most};
  };
  const auto follow_levels = [=](Mask rows) {
    w.tile.look_back(w.level);
    w.tile.each([=](int i) {
      const V level = w.level[i], low = w.x_low[i], high = w.x_high[i];
      const V before = kLeaks ? w.retention[i] * w.level[i - 1] : w.level[i - 1];
      const V moved = F::abs(level + (w.alpha[i] - w.x[i]) - before);
      const Mask kept = moved <= kSweepUlps * F::kEpsilon * F::abs(before);
      const V x = kept ? w.x[i] : clip(level - before + w.alpha[i], low, high);
      const Mask only_low = level <= lowest[i], only_high = level >= highest[i];
      w.x[i] = rows ? (only_low == only_high ? x : (only_low ? low : high)) : w.x[i];
    });
  };
  Mask rows = !F::never();
  if constexpr (kLeaks) {
    // A level far below the wanted one has lost digits to it. A second walk restores them, and
    // takes what still cancels as 0.
    w.tile.each([level = w.level](int i) { level[i] = V{}; });
    JAXASC_LOOP for (int walk = 0; walk < 2 && P::any(rows); ++walk) {
      w.forget_derived_values();
      walk_back(w, reach, rows, walk * kTieUlps);
      w.forget_derived_values();
      follow_levels(rows);
      rows = 0 < w.tile.reduce(V{}, Most{}, [=](int i) {
        const V wanted = clip(w.spare[0][i], w.bounds(i).low, w.bounds(i).high);
        return F::abs(wanted) - 2 * (F::abs(w.level[i]) + F::abs(w.x[i]));
      });
    }
  } else {
    const auto step_back = [=](int i) {
      const V undo = w.alpha[i] - w.x[i];
      return Clip<V>{undo, reach(i).low + undo, reach(i).high + undo};
    };
    w.tile.template sweep<kBackwards, true>(
        V{}, step_back,
        [=](int i, V wanted, const Clip<V>& /*map*/) { w.level[i] = reach(i)(wanted); });
    follow_levels(rows);
  }
}

template <class Layout>
JAXASC_INLINE auto is_tied(const Work<Layout>& w, int i, typename Layout::V scale) {
  JAXASC_TYPES(Layout);
  const V margin = kTieUlps * F::kEpsilon * (F::abs(w.x[i]) + scale);
  return Mask((w.x[i] - w.x_low[i] > margin) & (w.x_high[i] - w.x[i] > margin));
}

// Marks the levels on a bound that have tied variables on both sides, within one block.
template <class Layout>
JAXASC_PASS void mark_ties(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  const V typical = w.typical();
  const Column<P> tied = w.spare[0], side = w.ties;
  w.tile.each([=](int i) {
    tied[i] = F::flag(is_tied(w, i, F::abs(w.level[i]) + typical));
    side[i] = w.level[i] <= w.floor(i) ? F::all(1) : -F::flag(w.level[i] >= w.ceiling(i));
  });
  w.tile.look_ahead(tied);
  const auto earlier = [=](int i) {
    const Mask restart = w.bounds(i).ends() | w.is_final(i) | (side[i] != 0);
    return Restart<V>{restart ? V{} : tied[i], restart};
  };
  w.tile.template sweep<kForwards>(V{}, earlier, [=](int i, V before, const Restart<V>& /*map*/) {
    side[i] = before + tied[i] > 0 ? side[i] : V{};
  });
  // A final level that is free to move acts as one more tied variable.
  const auto later = [=](int i) {
    const Mask end = w.bounds(i).ends(), is_final = w.is_final(i);
    return Restart<V>{end ? V{} : (is_final ? F::all(1) : tied[i + 1]), Mask(end | is_final)};
  };
  w.tile.template sweep<kBackwards>(V{}, later, [=](int i, V after, const Restart<V>& map) {
    side[i] = map(after) > 0 ? side[i] : V{};
  });
}

template <class Layout>
JAXASC_INLINE void recover(const Work<Layout>& w, bool with_ties) {
  w.leaks ? share_out<true>(w) : share_out<false>(w);
  w.forget_derived_values();
  const auto limit = w.term.visit([&](auto at) { return runaway_limit(w, at); });
  w.leaks ? repair<true>(w, limit) : repair<false>(w, limit);
  if (with_ties) mark_ties(w);
}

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
