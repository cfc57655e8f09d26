// The weighted sums of ddjax/evidence/windows.py, one log at a time.
//
// Each lane holds a stretch of the widest span, which all others divide. So a row is read once.
#pragma once

#include <algorithm>

#include "jobs.h"
#include "lanes.h"

namespace ddjax::DDJAX_ISA {

class WindowSums {
 public:
  explicit WindowSums(const WindowJob& job)
      : job_(job),
        widest(*std::max_element(job.spans, job.spans + job.span_count)),
        values(widest),
        sums(kFigures * widest),
        weights(job.span_count * widest) {}

  void run(Queue& queue) {
    for (std::int64_t problem; (problem = queue.next++) < queue.size;) {
      Lanes duration = {};
      for (first = 0; first < job_.samples; first += kLanes * widest) {
        read(job_.steps + problem * job_.samples);
        for (const Lanes h : values) duration += h;
        for (int s = 0; s < job_.span_count; ++s) weigh(s, problem);
        for (int part = 0; part < kParts; ++part)
          for (std::int64_t row = 0, rows = job_.heights[part]; row < rows; ++row)
            sum(part, problem * rows + row);
      }
      job_.results[job_.span_count * (kParts + 1)][problem] = total(duration);
    }
  }

 private:
  static constexpr int kParts = 2, kFigures = 5;

  // Zeros follow the end of the log.
  void read(const double* row) {
    row += first;
    const std::int64_t left = job_.samples - first, n = widest;
    for (std::int64_t t = 0; t < n; ++t) {
      Lanes value;
      if (left >= kLanes * n)
        for (int lane = 0; lane < kLanes; ++lane) value[lane] = row[lane * n + t];
      else
        for (int lane = 0; lane < kLanes; ++lane)
          value[lane] = lane * n + t < left ? row[lane * n + t] : 0;
      values[t] = value;
    }
  }

  // One number for each window, into a row of one of the span's results.
  void write(int s, int result, std::int64_t row, const Lanes* from) const {
    const std::int64_t span = job_.spans[s], count = job_.samples / span, each = widest / span;
    double* to = job_.results[s * (kParts + 1) + result] + row * count;
    for (std::int64_t lane = 0, at = first / span; lane < kLanes; ++lane, at += each)
      for (std::int64_t w = 0, end = std::min(each, count - at); w < end; ++w)
        to[at + w] = from[w][lane];
  }

  // The weights of one span from the steps, and the figures of each window.
  void weigh(int s, std::int64_t problem) {
    const std::int64_t span = job_.spans[s], each = widest / span;
    for (std::int64_t w = 0; w < each; ++w) {
      const Lanes* h = &values[w * span];
      Lanes* weight = &weights[s * widest + w * span];
      Lanes length = {}, elapsed = {}, earlier = {}, earlier_held = {};
      Lanes size = {}, hold = {}, level = {}, cross = {}, gain = {};
      for (std::int64_t t = 0; t < span - 1; ++t) length += h[t];
      for (std::int64_t t = 0; t < span; ++t) {
        const Lanes step = t < span - 1 ? h[t] : Lanes{}, middle = (elapsed += step) - step / 2;
        const Lanes now = weight[t] = step > 0 ? middle * (length - middle) : Lanes{};
        const Lanes held = now * step, mean = (held + earlier_held) / 2, fall = earlier - now;
        size += fall * fall, hold += held * held, level += mean * mean;
        cross += fall * mean, gain += now * held;
        earlier = now, earlier_held = held;
      }
      const Lanes squared = 1 / (size > 0 ? size : all(1)), scale = sqrt(squared);
      for (std::int64_t t = 0; t < span; ++t) weight[t] *= scale;
      const Lanes figures[kFigures] = {size, hold * squared, level * squared, abs(cross) * squared,
                                       gain * squared};
      for (int k = 0; k < kFigures; ++k) sums[k * each + w] = figures[k];
    }
    for (int k = 0; k < kFigures; ++k) write(s, kParts, problem * kFigures + k, &sums[k * each]);
  }

  void sum(int part, std::int64_t row) {
    read(job_.parts[part] + row * job_.samples);
    for (int s = 0; s < job_.span_count; ++s) {
      const std::int64_t span = job_.spans[s];
      const Lanes *value = values.data(), *weight = &weights[s * widest];
      for (Lanes *to = sums.data(), *end = to + widest / span; to < end; ++to) {
        Lanes even = {}, odd = {};
        for (const Lanes* last = value + span; value < last; value += 2, weight += 2)
          even += value[0] * weight[0], odd += value[1] * weight[1];
        *to = even + odd;
      }
      write(s, part, row, sums.data());
    }
  }

  const WindowJob& job_;
  const std::int64_t widest;
  std::int64_t first = 0;  // the sample at which the first lane begins
  Array values, sums, weights;
};

}  // namespace ddjax::DDJAX_ISA
