// Threefry-2x32, the generator behind JAX's default keys.
#pragma once

#include "jobs.h"
#include "lanes.h"

namespace ddjax::DDJAX_ISA {

inline void threefry(const ThreefryJob& job) {
  typedef std::uint32_t Words __attribute__((vector_size(sizeof(Lanes))));
  constexpr int kWords = 2 * kLanes, kTogether = 4;  // each round waits for the one before
  constexpr int kRotations[2][4] = {{17, 29, 16, 24}, {13, 15, 26, 6}};
  const std::uint32_t key[] = {job.key[0], job.key[1], job.key[0] ^ job.key[1] ^ 0x1BD11BDA};
  Words counter;
  for (int i = 0; i < kWords; ++i) counter[i] = job.first + i;
  for (std::int64_t done = 0; done < job.count; done += kTogether * kWords) {
    Words x[kTogether], y[kTogether];
    for (int k = 0; k < kTogether; ++k, counter += kWords)
      x[k] = Words{} + key[0], y[k] = counter + key[1];
#pragma GCC unroll 5
    for (std::uint32_t turn = 1; turn <= 5; ++turn) {
#pragma GCC unroll 4
      for (const int distance : kRotations[turn % 2])
        for (int k = 0; k < kTogether; ++k) {
          x[k] += y[k];
          y[k] = x[k] ^ (y[k] << distance | y[k] >> (32 - distance));
        }
      for (int k = 0; k < kTogether; ++k) x[k] += key[turn % 3], y[k] += key[(turn + 1) % 3] + turn;
    }
    const auto put = [&](std::uint32_t* to, const Words* from) {
      if (job.count - done >= kTogether * kWords)
        __builtin_memcpy(to + done, from, sizeof x);
      else
        __builtin_memcpy(to + done, from, (job.count - done) * sizeof *to);
    };
    put(job.high, x);
    put(job.low, y);
  }
}

}  // namespace ddjax::DDJAX_ISA
