// When the search stops to try an answer. JAX has no twin of this: it always runs every round.
//
// Within a bracket that is narrow enough, H is straight to rounding, and a secant step lands on the
// answer. A row is kept at the first stop where it passes a strict check, and its stops do not
// depend on the other rows.
#pragma once

#include "bisection/bracket.h"
#include "bisection/verify.h"

namespace jaxasc::JAXASC_TARGET {

// An even grid spends no rounds on the exponent. The slopes at x = alpha enclose the prices if that
// is feasible. Returns the rows whose slopes are alike enough for the grid to be worth a try.
template <class Layout, class At>
JAXASC_PASS auto lay_even_grid(Work<Layout>& work, const At at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Column<P> sizes = w.spare[0];
  const V largest = w.tile.reduce(V{}, Most{}, [=](int i) {
    const V slope = F::abs(w.slope(at, i, clip(w.alpha[i], w.lower[i], w.upper[i])));
    const V size = at(i).strictly_convex() ? minimum(slope, F::all(F::kInf)) : F::all(F::kInf);
    return sizes[i] = w.movable(i) ? size : V{};
  });
  const V majority = w.tile.reduce(V{}, Total{}, [=](int i) {
    return sizes[i] * kGreatestSkew > largest ? F::all(1) : -F::flag(sizes[i] > 0);
  });
  work.spacing = largest * (T(kGridWidth) / 2 / T(work.kEvenTop));
  return Mask((majority > 0) & (largest < F::kHuge));
}

// The stops, in order: two on the even grid if any row suits it, then up to two on the floats'
// own grid, and then the last round.
template <class Layout>
class Schedule {
  JAXASC_TYPES(Layout);

 public:
  int done = 0, stop = 0;  // in rounds of the current grid

  JAXASC_INLINE explicit Schedule(Work<Layout>& w) {
    int digits = kSafetyRounds;
    for (int rest = w.tile.n() - 1; rest > 0; rest /= 2) ++digits;
    w.term.visit([&](auto at) {
      using Struct = typename decltype(at)::Type;
      if (Struct::kAffine && Layout::kHasManyRows) digits += kCheapRounds;
      // A secant step doubles the digits of a curved H, and finds all of an affine one.
      const int least = Struct::kAffine ? 0 : (F::kMantissa / 2) + kSecantMargin;
      is_stepped_ = Struct::kStepped;
      first_stop_ =
          Struct::kStepped ? F::kBits : or_last(F::kBits - F::kMantissa + maximum(digits, least));
      if constexpr (Struct::kAffine) {
        if (!w.leaks && digits + kSkewRounds <= F::kMantissa)
          suits_even_grid_ = lay_even_grid(w, at);
      }
    });
    w.even = P::any(suits_even_grid_);
    stop = w.even ? digits + kSkewRounds : first_stop_;
  }

  JAXASC_INLINE bool is_last() const { return is_stepped_ || stop == F::kBits; }

  // The rows whose answer may be kept at this stop.
  JAXASC_INLINE Mask eligible(const Work<Layout>& w) const {
    return w.even ? suits_even_grid_ : !F::never();
  }

  JAXASC_INLINE void advance(Work<Layout>& w, Mask open) {
    const bool was_first = done == 0;
    done = stop;
    if (!w.even) {
      stop = was_first ? or_last(stop + kRetryRounds) : F::kBits;
    } else if (was_first && P::any(open & suits_even_grid_)) {
      stop = minimum(stop + kRetryRounds, w.kEvenBits);
    } else {
      w.even = false;
      done = 0;
      stop = first_stop_;
    }
  }

 private:
  static JAXASC_INLINE int or_last(int rounds) {
    return rounds + kStopCost > F::kBits ? F::kBits : rounds;
  }

  int first_stop_ = 0;
  bool is_stepped_ = false;
  Mask suits_even_grid_ = F::never();
};

constexpr Allowance kEarlyAllowance{kEarlyUlps, float(kUsualRounding), true, 0};

// Sharing out a wide bracket is a secant step, which places the price too.
template <bool kLeaks, class Layout>
JAXASC_PASS void secant_step(const Work<Layout> w, const Column<typename Layout::F::Pack> shares) {
  JAXASC_TYPES(Layout);
  // A variable that meets a bound alone meets it exactly, which its share would not. Rounding can
  // put that just outside its bracket, so the check decides.
  const auto place_alone = [=](int i, const Shortfall<F>& end, V share) {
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
