// The steps of a sweep: the twins of the maps in sweeps.py.
#pragma once

#include "simd/floats.h"

namespace jaxasc::JAXASC_TARGET {

enum Direction : std::uint8_t { kForwards, kBackwards };

// state -> clip(state + add, low, high)
template <class V>
struct Clip {
  V add, low, high;
  JAXASC_INLINE V carried(V state) const { return state; }
  JAXASC_INLINE V operator()(V state) const { return clip(state + add, low, high); }
  JAXASC_INLINE Clip then(const Clip& later) const {
    return {add + later.add, later(low), later(high)};
  }
};

// state -> max(state + add, low). With an `add` of -inf, that is a restart from `low`.
template <class V>
struct Floor {
  V add, low;
  JAXASC_INLINE V operator()(V state) const { return maximum(state + add, low); }
  JAXASC_INLINE Floor then(const Floor& later) const { return {add + later.add, later(low)}; }
};

// state -> clip(scale * state + add, low, high). Unless it is guarded, all must be finite.
template <class F, bool kGuarded = false>
struct ScaledClip {
  using V = typename F::V;
  static constexpr typename F::T kSteepest = F::kSingle ? 0x1p48 : 0x1p384;
  V scale, add, low, high;

  JAXASC_INLINE V carried(V state) const {
    return kGuarded ? F::times(scale, state) : scale * state;
  }
  JAXASC_INLINE V operator()(V state) const { return clip(carried(state) + add, low, high); }
  JAXASC_INLINE ScaledClip then(const ScaledClip& later) const {
    ScaledClip both{later.carried(scale), later.carried(add) + later.add, later(low), later(high)};
    if (__builtin_expect(F::any_here(both.scale > kSteepest), 0)) {
      // A map this steep is a step from `low` to `high`. Shrinking it keeps the step's place.
      const V shrink = ((both.add == 0) & (kGuarded ? !F::never() : F::never()))
                           ? F::all(1)
                           : minimum(kSteepest / both.scale, F::all(1));
      both.add = F::times(shrink * later.scale, add) + shrink * later.add;
      both.scale = F::times(shrink, both.scale);
    }
    return both;
  }
};

// state -> add + scale * state / (1 + damping * state), with all parts 0 or more.
template <class V>
struct Riccati {
  V add, scale, damping;
  JAXASC_INLINE V operator()(V state) const {
    return add + scale * (state / (1 + damping * state));
  }
  JAXASC_INLINE Riccati then(const Riccati& later) const {
    const V kept = 1 / (1 + later.damping * add);
    return {later.add + later.scale * (add * kept), (scale * kept) * (later.scale * kept),
            damping + scale * (later.damping * kept)};
  }
};

// state -> scale * state + add
template <class V>
struct Affine {
  V scale, add;
  JAXASC_INLINE V operator()(V state) const { return scale * state + add; }
  JAXASC_INLINE Affine then(const Affine& later) const { return {later.scale * scale, later(add)}; }
};

// state -> clip(state, low, high)
template <class V>
struct Clamp {
  V low, high;
  JAXASC_INLINE V operator()(V state) const { return clip(state, low, high); }
  JAXASC_INLINE Clamp then(const Clamp& later) const { return {later(low), later(high)}; }
};

// state -> max(state, low)
template <class V>
struct Raise {
  V low;
  JAXASC_INLINE V operator()(V state) const { return maximum(state, low); }
  JAXASC_INLINE Raise then(const Raise& later) const { return {later(low)}; }
};

// A mask as wide as the value that it goes with, so that a map is a whole number of packs.
template <class Mask, class V>
JAXASC_INLINE auto wide(Mask mask, V /*value*/) {
  if constexpr (std::is_same_v<Mask, bool>) {
    return std::conditional_t<sizeof(V) == 4, std::int32_t, std::int64_t>{mask};
  } else {
    return mask;
  }
}

// state -> value if restart else state + value
template <class V>
struct Restart {
  V value;
  decltype(wide(V{} < V{}, V{})) restart;
  JAXASC_INLINE V operator()(V state) const { return (restart ? V{} : state) + value; }
  JAXASC_INLINE Restart then(const Restart& later) const {
    return {later(value), decltype(restart)(restart | later.restart)};
  }
};

// Two states, or two maps that sweep them together.
template <class A>
struct Two {
  A first, second;
  template <class State>
  JAXASC_INLINE State operator()(const State& state) const {
    return {first(state.first), second(state.second)};
  }
  JAXASC_INLINE Two then(const Two& later) const {
    return {first.then(later.first), second.then(later.second)};
  }
};

// A state or a map, with change(part, the same part of `other`) in place of each of its packs.
template <class V, class S, class Change>
JAXASC_INLINE S by_parts(const S& value, const S& other, const Change& change) {
  constexpr int kCount = sizeof(S) / sizeof(V);  // NOLINT(bugprone-sizeof-expression)
  struct Parts {
    V part[kCount];
  };
  auto parts = bit_cast<Parts>(value);
  const auto others = bit_cast<Parts>(other);
  JAXASC_UNROLLED for (int k = 0; k < kCount; ++k) parts.part[k] =
      change(parts.part[k], others.part[k]);
  return bit_cast<S>(parts);
}

template <class V, class Mask, class S>
JAXASC_INLINE S choose(Mask mask, const S& yes, const S& no) {
  return by_parts<V>(yes, no, [=](V a, V b) { return mask ? a : b; });
}

// Ways to combine the terms of a reduction.
struct Least {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return minimum(a, b);
  }
};
struct Most {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return maximum(a, b);
  }
};
struct Total {
  template <class A>
  JAXASC_INLINE A operator()(A a, A b) const {
    return a + b;
  }
};
template <class First, class Second = First>
struct Both {
  template <class A>
  JAXASC_INLINE Two<A> operator()(Two<A> a, Two<A> b) const {
    return {First{}(a.first, b.first), Second{}(a.second, b.second)};
  }
};

}  // namespace jaxasc::JAXASC_TARGET
