// The steps of a sweep: the twins of the maps in _sweeps.py.
#pragma once

#include "simd/floats.h"

namespace jaxasc::JAXASC_TARGET {

enum Direction : std::uint8_t { kForwards, kBackwards };

// state -> clip(state + add, low, high)
template <class V>
struct Clip {
  V add, low, high;
  JAXASC_INLINE V operator()(V state) const { return clip(state + add, low, high); }
  JAXASC_INLINE Clip then(const Clip& later) const {
    return {add + later.add, later(low), later(high)};
  }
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

// state -> value if restart else state + value
template <class V>
struct Restart {
  V value;
  decltype(V{} < V{}) restart;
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

}  // namespace jaxasc::JAXASC_TARGET
