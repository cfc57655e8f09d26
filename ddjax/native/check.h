// Program.holds_strictly of ddjax/sdp/program.py, with one program in each lane.
#pragma once

#include "cones.h"

namespace ddjax::DDJAX_ISA {

inline void check(const CheckJob& job, Queue& queue) {
  Cones F{Reader(job.layout)}, magnitude{Reader(job.layout)};
  const int n = F.variables;
  Array x(n + 1, all(1)), value(F.length), error(F.length);
  for (std::int64_t first; (first = queue.next.fetch_add(kLanes)) < queue.size;) {
    const int lanes = queue.size - first < kLanes ? queue.size - first : kLanes;
    for (int lane = 0; lane < lanes; ++lane) {
      F.load(lane, first + lane, job.scalar_entries, job.block_numbers);
      load(x.data(), lane, job.x, first + lane, n);
    }
    F.apply(x, Lanes{}, value);
    Mask holds = ~Mask{};
    for (Lanes& entry : x) holds &= (entry = abs(entry)) < __builtin_inf();
    magnitude.take_magnitudes(F);
    magnitude.apply(x, Lanes{}, error);
    F.to_row_sums(error, job.rounding);
    holds &= F.interior(value, error, all(-1));
    for (int lane = 0; lane < lanes; ++lane) job.holds[first + lane] = holds[lane];
  }
}

}  // namespace ddjax::DDJAX_ISA
