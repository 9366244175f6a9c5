// Solve a tile of rows: the twin of find.py, except that the search may stop early.
#pragma once

#include "derivatives/active_set.h"
#include "shortcuts/early_stop.h"
#include "shortcuts/search.h"

namespace jaxasc::JAXASC_TARGET {

struct Find : FindResult {
  template <class Layout>
  static JAXASC_INLINE constexpr int columns(const Call& call) {
    return Work<Layout>::columns(call);
  }

  template <class Layout>
  static JAXASC_INLINE void run(const Call& call, const Layout& tile) {
    JAXASC_TYPES(Layout);
    Work<Layout> w(call, tile);
    const I invalid = w.admit();
    OneBlock<Layout> one_block(w);
    Mask open = !F::never();
    for (Schedule<Layout> schedule(w); P::any(open); schedule.advance(w, open)) {
      w.forget_derived_values();
      search(w, one_block, schedule.done, schedule.stop);
      const bool is_last = schedule.is_last();
      Two<Mask> early{};
      w.forget_derived_values();
      share_room(w);
      w.forget_derived_values();
      if (is_last) {
        recover(w, call.wants(kActive));
      } else {
        early = stop_early(w, call.wants(kActive));
      }
      if (is_last || P::any(early.second)) price(w);
      const I fault = minimum(invalid, verify(w, is_last ? Allowance{} : kEarlyAllowance));
      const Mask passed = (fault == kNoFault) & schedule.eligible(w) & early.first;
      const Mask settled = is_last ? open : Mask(open & (passed | (invalid != kNoFault)));
      if (P::any(settled)) write_results(call, w, fault, settled);
      if (is_last) return;
      open &= !settled;
    }
  }

 private:
  // The side on which a level's multiplier holds it. Keys tell apart what rounded prices cannot.
  template <class Layout>
  static JAXASC_INLINE auto held_side(const Work<Layout>& w, int i) {
    JAXASC_TYPES(Layout);
    if (!w.leaks) return price_drop<false>(w, i);
    const auto chosen = [&](int k) { return Mask(w.at_minus_infinity(k) | w.at_plus_infinity(k)); };
    const Mask by_key = w.bounds(i).ends() & w.linked(i) & !chosen(i) & !chosen(i + 1);
    return by_key ? (w.bounds(i).low <= w.floor(i) ? F::all(1) : F::all(-1)) : price_drop(w, i);
  }

  template <class Layout>
  static JAXASC_PASS void write_results(const Call& call, const Work<Layout> w,
                                        typename Layout::F::I fault,
                                        typename Layout::F::Mask rows) {
    JAXASC_TYPES(Layout);
    constexpr T kOnFloor = 1, kFreeEnd = 2;  // as in problem.py
    const Mask ok = fault == kNoFault;
    const Column<P> out = w.spare[0];
    w.tile.store_per_row(kFault, fault, rows);
    if (w.leaks) w.tile.look_ahead(w.own_keys);
    if (call.wants(kActive)) {
      w.tile.each([=](int i) {
        const V side = held_side(w, i);
        const V active = side != 0 ? side : (w.linked(i) ? w.ties[i] : F::all(kOnFloor));
        out[i] = ((active == 0) & w.is_final(i)) ? F::all(kFreeEnd) : active;
      });
      w.tile.template store<std::int8_t>(kActive, out, rows);
    }
    if (call.wants(kBlocks)) {
      const auto count = [=](int i) {
        return Restart<V>{F::flag((held_side(w, i) != 0) | w.is_final(i)), F::never()};
      };
      w.tile.template sweep<kForwards>(V{}, count, [=](int i, V before, const Restart<V>& /*map*/) {
        out[i] = ok ? before : F::all(-1);
      });
      w.tile.template store<std::int32_t>(kBlocks, out, rows);
    }
    if (call.wants(kFlatWidth)) {
      w.tile.each([=](int i) { out[i] = w.x_high[i] - w.x_low[i]; });
      w.tile.store(kFlatWidth, out, rows);
    }
    const auto write = [&](int result, Column<P> values) {
      if (!call.wants(result)) return;
      if (P::any(rows & !ok))
        w.tile.each([=](int i) { values[i] = ok ? values[i] : F::all(F::kNaN); });
      w.tile.store(result, values, rows);
    };
    write(kX, w.x);
    write(kPrices, w.prices);
    if (w.stored) write(kLevel, w.level);
    if (call.wants(kRoles) || call.wants(kCompliance)) {
      classify(w, ok, out, w.x_low);
      w.tile.template store<std::int8_t>(kRoles, out, rows);
      w.tile.store(kCompliance, w.x_low, rows);
    }
  }
};

}  // namespace jaxasc::JAXASC_TARGET
