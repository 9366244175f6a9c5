// Solve a tile of rows: the twin of _methods/find.py.
//
// The one difference is that a search may stop early. Within a cell that is narrow enough, H is
// straight to rounding, and a secant step lands on the answer. A row is kept at the first stop
// where it passes a strict check, and the stops depend on its length and family alone.
#pragma once

#include "price.h"
#include "verify.h"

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
    tile.each([feet = w.feet](int i) { feet[i] = F::from_bits(F::keys(F::kSignBit)); });

    Mask open = !F::never();
    int stop = w.term.visit([&](auto at) { return first_stop<F, typename decltype(at)::Type>(call.n); });
    for (int done = 0; P::any(open); done = stop, stop += 8) {
      if (stop > F::kBits - 6 || done > first_stop<F, Log<P>>(call.n)) stop = F::kBits;
      search(w, done, stop);
      recover(w, call.results[kTight] != nullptr);
      const Mask unpriced = price(w);
      const I fault = minimum(invalid, verify(w));
      const Mask passed = (fault == kNoFault) & !unpriced;
      const Mask settled = open & (w.exact() ? open : Mask(passed | (invalid != kNoFault)));
      if (P::any(settled)) finish(call, w, fault, settled);
      open &= !settled;
    }
  }

 private:
  // The odds that a variable meets a bound within its cell fall with each round, and grow with n.
  template <class F, class Struct>
  static JAXASC_INLINE int first_stop(int n) {
    if (Struct::kStepped) return F::kBits;
    int digits = 4;
    for (int rest = n - 1; rest > 0; rest /= 2) ++digits;
    return F::kBits - F::kMantissa + maximum(digits, Struct::kAffine ? 0 : (F::kMantissa / 2) + 1);
  }

  template <class Layout>
  static JAXASC_PASS void finish(const Call& call, const Work<Layout> w, typename Layout::F::I fault,
                                 typename Layout::F::Mask rows) {
    JAXASC_TYPES(Layout);
    const Mask ok = fault == kNoFault;
    const Column<P> out = w.spare;
    w.tile.store_per_row(kFault, fault, rows);
    if (call.results[kTight]) {
      w.tile.each([=](int i) {
        const V price = w.prices[i], after = w.prices[i + 1];
        const Mask held_down = (price > after) | ((price == after) & (w.floor(i) >= w.ceiling(i)));
        out[i] = held_down ? F::all(1) : (price < after ? F::all(-1) : (w.exact() ? w.ties[i] : V{}));
      });
      w.tile.template store<std::int8_t>(kTight, out, rows);
    }
    if (call.results[kBlocks]) {
      const auto count = [=](int i) { return Restart<V>{F::flag(w.prices[i] != w.prices[i + 1]), F::never()}; };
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
