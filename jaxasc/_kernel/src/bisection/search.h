// Bisect all prices at once: the twin of search.py, which can also stop early and go on later.
#pragma once

#include "bisection/discount.h"
#include "shortcuts/one_block.h"
#include "shortcuts/ranks.h"

namespace jaxasc::JAXASC_TARGET {

// Leaves each variable's gain in `x`. Under a leak, the trial prices are there already.
template <class Layout, class At>
JAXASC_PASS void respond_to_trials(const Work<Layout>& work, const At at) {
  const Work<Layout> w = work;
  w.tile.each([=](int i) {
    const auto price = w.leaks ? w.x[i] : w.template price_at<false>(i, w.low_key(i) ^ w.unit);
    w.x[i] = w.respond(at, i, price) - w.alpha[i];
  });
}

template <bool kExponents, class Layout>
JAXASC_PASS void discount_trials(const Work<Layout>& work) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  w.tile.each([=](int i) {
    const I trial = w.low_key(i) ^ w.unit;
    const I key = kExponents ? binade(w, i, trial) * F::kOne : own_key_at(w, i, trial);
    w.x[i] = F::from_key(clip(key, F::keys(F::kBottom), F::keys(F::kTop))) * w.mantissas[i];
  });
}

// Finds H at both ends of each bracket.
template <class Layout, class At>
JAXASC_PASS void respond_at_ends(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  w.tile.each([=](int i) {
    // Keys beyond the infinities stand for those. Such a bracket stays aligned to the unit.
    const I key = w.leaks ? own_key_at(w, i, w.low_key(i)) : w.low_key(i);
    const I low = clip(key, F::keys(w.bottom() + 1 - w.unit), F::keys(w.top() - w.unit));
    w.own_keys[i] = F::from_bits(low);
    w.x_low[i] = w.respond(at, i, w.price_at(i, maximum(low, F::keys(w.bottom()))));
    const V x = w.respond(at, i, w.price_at(i, low + w.unit)), upper = w.upper[i];
    w.x[i] = x;
    if constexpr (At::Type::kStepped) {
      w.x_high[i] = x;
    } else {  // as if it were alone in its block: see share_room
      const Mask reaches = x >= upper - kAbsorbedUlps * F::kEpsilon * F::abs(upper);
      w.x_high[i] = (reaches & (x > w.lower[i]) & (low != w.below_zero())) ? upper : x;
    }
  });
  w.tile.look_ahead(w.low_keys, F::from_bits(F::keys(w.below_zero())));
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

template <class Layout>
JAXASC_INLINE void set_low_keys(const Work<Layout>& w, typename Layout::F::I key) {
  w.tile.each([key, keys = w.low_keys](int i) { keys[i] = Layout::F::from_bits(key); });
}

template <class Layout>
JAXASC_INLINE void search_with_a_leak(Work<Layout>& w, int done, int rounds) {
  JAXASC_TYPES(Layout);
  const int exponent_bits = done == 0 ? find_discounts(w) : 0;
  if (done == 0) set_low_keys(w, F::keys(bit_of_round<Int>(0, exponent_bits)));
  const int first = maximum(done, F::kBits - F::kMantissa);
  JAXASC_LOOP for (int count = first - exponent_bits; count < rounds; ++count) {
    if (count < first) {
      w.unit = bit_of_round<Int>(count - first + exponent_bits, exponent_bits);
      discount_trials<true>(w);
    } else {
      w.unit = bit_of_round<Int>(count, F::kBits);
      discount_trials<false>(w);
    }
    w.term.visit([&](auto at) { respond_to_trials(w, at); });
    two_sided_round<true>(w, [gains = w.x](int i, I /*key*/) { return gains[i]; });
    if (count == first - 1) {
      pin_exponents(w);
      set_low_keys(w, F::keys(-F::kOne));
    }
  }
}

template <class Layout>
JAXASC_INLINE void search_with_no_leak(Work<Layout>& w, typename Layout::F::Mask one_block,
                                       int done, int rounds) {
  JAXASC_TYPES(Layout);
  const auto run = [&](const auto& gain, const auto& prepare) {
    JAXASC_LOOP for (int count = done; count < rounds; ++count) {
      w.unit = unit_of_round(w, count);
      w.tile.prefetch(count, kPrefetchRounds, kUsualFloats, kUsualBytes);
      prepare();
      w.one_sided ? one_sided_round(w, gain) : two_sided_round<false>(w, gain);
    }
  };
  // Those rows take their shortcut beside any others, which so cannot change their last bits.
  I root{};
  const auto is_all_one_block = [&]([[maybe_unused]] const auto& gain,
                                    [[maybe_unused]] bool stepped) {
    if constexpr (Layout::kInOrder) {
      if (P::any(one_block)) root = search_one_block(w, gain, done, rounds, stepped);
    }
    return Layout::kInOrder && !P::any(!one_block);
  };
  if (done == 0) set_low_keys(w, F::keys(w.even ? w.bottom() : F::kSignBit));
  // A cheap H gets rounds of its own, where that is worth the code. Any other is stored beforehand.
  const bool searched = w.term.visit([&](auto at) {
    using Struct = typename decltype(at)::Type;
    if constexpr (Layout::kInOrder && std::is_same_v<Struct, Linear<P>>) {
      if (w.tile.n() <= kLongestRanked) {
        search_by_rank(w, Column<P>{&w.term.parameter(0, 0)});
        one_block = F::never();
        return true;
      }
    }
    if constexpr (Struct::kAffine) {
      if (w.even) {
        const auto gain = even_gain(w, at);
        if (!is_all_one_block(gain, false)) run(gain, [] {});
        return true;
      }
    }
    const auto gain = [w, at](int i, I key) {
      return w.respond(at, i, F::from_key(key)) - w.alpha[i];
    };
    if (is_all_one_block(gain, Struct::kStepped)) return true;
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
  if (Layout::kInOrder && P::any(one_block))
    w.tile.each(
        [=, keys = w.low_keys](int i) { keys[i] = one_block ? F::from_bits(root) : keys[i]; });
}

// Runs the rounds from `done` up to `rounds`.
template <class Layout>
JAXASC_INLINE void search(Work<Layout>& w, typename Layout::F::Mask one_block, int done,
                          int rounds) {
  w.leaks ? search_with_a_leak(w, done, rounds) : search_with_no_leak(w, one_block, done, rounds);
  w.term.visit([&](auto at) { respond_at_ends(w, at); });
}

}  // namespace jaxasc::JAXASC_TARGET
