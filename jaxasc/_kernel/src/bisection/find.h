// Solve a tile of rows: the twin of _methods/find.py.
//
// The one difference is that a search may stop early. Within a cell that is narrow enough, H is
// straight to rounding, and a secant step lands on the answer. A row is kept at the first stop
// where it passes a strict check, and its stops do not depend on the other rows.
#pragma once

#include "bisection/price.h"
#include "bisection/verify.h"

namespace jaxasc::JAXASC_TARGET {

struct Find {
  enum Result : std::uint8_t { kX, kPrices, kTight, kBlocks, kPlay, kFault };

  template <class Layout>
  static JAXASC_FN int columns(const Call& call) {
    return Problem<Layout>::columns(call);
  }

  template <class Layout>
  static JAXASC_INLINE void run(const Call& call, const Layout& tile) {
    JAXASC_TYPES(Layout);
    Work<Layout> w(call, tile);
    const I invalid = w.admit();
    w.one_block = has_one_block(w);
    Mask open = !F::never(), tame = F::never();
    int early = 0, stop = 0;
    w.term.visit([&](auto at) {
      using Struct = typename decltype(at)::Type;
      early = first_stop<F, Struct>(call.n);
      if constexpr (Struct::kAffine) {
        stop = digits(call.n) + kEvenSpare;
        if (stop + 2 <= F::kMantissa) tame = lay_even_grid(w, at);
      }
    });
    w.even = P::any(tame);
    if (!w.even) stop = early;

    for (int done = 0; P::any(open);) {
      search(w, done, stop);
      recover(w, call.results[kTight] != nullptr);
      const Mask unpriced = price(w);
      const I fault = minimum(invalid, verify(w));
      const Mask passed = (fault == kNoFault) & (w.even ? tame : open) & !unpriced;
      const Mask settled = open & (w.exact() ? open : Mask(passed | (invalid != kNoFault)));
      if (P::any(settled)) finish(call, w, fault, settled);
      open &= !settled;

      // Each grid has a second stop. Then comes the grid of floats, or its last round.
      const bool is_first = done == 0;
      done = stop;
      if (w.even) {
        w.even = is_first && P::any(open & tame);
        stop = w.even ? minimum(stop + 7, F::kMantissa - 1) : early;
        done = w.even ? done : 0;
      } else {
        stop = is_first && stop + 8 <= F::kBits - 6 ? stop + 8 : F::kBits;
      }
    }
  }

 private:
  // How many rounds an even grid takes to narrow down to the size of the prices.
  static constexpr int kEvenSpare = 4;

  // The odds that a variable meets a bound within its cell fall with each round, and grow with n.
  static JAXASC_INLINE int digits(int n) {
    int count = 4;
    for (int rest = n - 1; rest > 0; rest /= 2) ++count;
    return count;
  }

  template <class F, class Struct>
  static JAXASC_INLINE int first_stop(int n) {
    const int least = Struct::kAffine ? 0 : (F::kMantissa / 2) + 1;
    const int stop = F::kBits - F::kMantissa + maximum(digits(n), least);
    return Struct::kStepped || stop > F::kBits - 6 ? F::kBits : stop;
  }

  // An even grid spends no rounds on the exponent. The slopes at x = alpha enclose the prices if
  // that is feasible. Returns the rows whose slopes are alike enough for the grid to be worth a
  // try.
  template <class Layout, class At>
  static JAXASC_PASS auto lay_even_grid(Work<Layout>& work, const At at) {
    JAXASC_TYPES(Layout);
    const Work<Layout> w = work;
    const auto both = [](Two<V> a, Two<V> b) {
      return Two<V>{maximum(a.first, b.first), a.second + b.second};
    };
    const Two<V> sizes = w.tile.reduce(Two<V>{}, both, [=](int i) {
      const V slope = F::abs(w.slope(at, i, clip(w.alpha[i], w.lower[i], w.upper[i])));
      const V size = at(i).strictly_convex() ? slope : F::all(F::kInf);
      return Two<V>{w.movable(i) ? size : V{}, w.movable(i) ? size : V{}};
    });
    work.width = sizes.first * T(2.0625);
    return Mask((sizes.first * T(w.tile.n()) < 24 * sizes.second) & (sizes.second < F::kHuge));
  }

  template <class Layout>
  static JAXASC_PASS void finish(const Call& call, const Work<Layout> w,
                                 typename Layout::F::I fault, typename Layout::F::Mask rows) {
    JAXASC_TYPES(Layout);
    const Mask ok = fault == kNoFault;
    const Column<P> out = w.spare;
    w.tile.store_per_row(kFault, fault, rows);
    if (call.results[kTight]) {
      w.tile.each([=](int i) {
        const V price = w.prices[i], after = w.prices[i + 1];
        const Mask held_down = (price > after) | ((price == after) & (w.floor(i) >= w.ceiling(i)));
        out[i] =
            held_down ? F::all(1) : (price < after ? F::all(-1) : (w.exact() ? w.ties[i] : V{}));
      });
      w.tile.template store<std::int8_t>(kTight, out, rows);
    }
    if (call.results[kBlocks]) {
      const auto count = [=](int i) {
        return Restart<V>{F::flag(w.prices[i] != w.prices[i + 1]), F::never()};
      };
      w.tile.template sweep<kForwards>(V{}, count, [=](int i, V before, const Restart<V>& /*map*/) {
        out[i] = ok ? before : F::all(-1);
      });
      w.tile.template store<std::int32_t>(kBlocks, out, rows);
    }
    if (call.results[kPlay]) {
      w.tile.each([=](int i) { out[i] = w.x_high[i] - w.x_low[i]; });
      w.tile.store(kPlay, out, rows);
    }
    if (P::any(rows & !ok)) {
      w.tile.each([=](int i) {
        w.x[i] = ok ? w.x[i] : F::all(F::kNaN);
        w.prices[i] = ok ? w.prices[i] : F::all(F::kNaN);
      });
    }
    w.tile.store(kX, w.x, rows);
    w.tile.store(kPrices, w.prices, rows);
  }
};

}  // namespace jaxasc::JAXASC_TARGET
