// Runs a call on a CPU. This file is compiled once for each instruction set, in a namespace of its
// own, with JAXASC_TARGET as its name and JAXASC_BYTES as the width of its vectors.

#include "cpu/recurrence.h"
#include "cpu/sort.h"
#include "cpu/tiles.h"
#include "derivatives/blocks.h"
#include "interior/mehrotra.h"

namespace jaxasc::JAXASC_TARGET {

Outcome solve(const Call& call, const Team& team) {  // NOLINT(misc-use-internal-linkage)
  switch (call.routine) {
    case Routine::kFind:
      return find(call, team);
    case Routine::kBlocks:
      return run_job<Blocks>(call, team);
    case Routine::kInterior:
      return run_job<Interior>(call, team);
    case Routine::kRecurrence:
      return run_job<Recurrence>(call, team);
    default:
      return call.is_double ? rows_across_lanes<Sort, Doubles>(call, team)
                            : rows_across_lanes<Sort, Singles>(call, team);
  }
}

}  // namespace jaxasc::JAXASC_TARGET
