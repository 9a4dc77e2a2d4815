// The compressed rows of a finite element matrix, and where each element entry goes in them.
#pragma once
#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

namespace hpcocp {

struct Pattern {
  std::vector<std::int32_t> offsets, slots;  // slots: [cell][row][column], -1 for entries left out
  std::vector<std::int64_t> columns;
};

// `numbers` has `size` global unknowns per cell, negative if fixed. Rows first..first+rows are kept.
inline Pattern make_pattern(const std::int64_t* numbers, std::int64_t cells, int size, std::int64_t first, std::int64_t rows) {
  const auto kept = [&](std::int64_t number) { return number >= first && number < first + rows; };
  std::vector<std::int32_t> starts(rows + 2, 0);
  for (std::int64_t k = 0; k < cells * size; ++k)
    if (kept(numbers[k])) ++starts[numbers[k] - first + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<std::int32_t> uses(starts.back());
  for (std::int64_t k = 0; k < cells * size; ++k)
    if (kept(numbers[k])) uses[starts[numbers[k] - first + 1]++] = k;

  Pattern pattern{std::vector<std::int32_t>(rows + 1, 0), std::vector<std::int32_t>(cells * size * size, -1), {}};
  pattern.columns.reserve(uses.size() * size);
  std::vector<std::uint64_t> row;  // the column in the high bits, the entry's place in `uses` below
  constexpr int shift = 24;
  for (std::int64_t r = 0; r < rows; ++r) {
    row.clear();
    for (int use = starts[r]; use < starts[r + 1]; ++use) {
      const std::int64_t* cell = numbers + uses[use] / size * size;
      for (int j = 0; j < size; ++j)
        if (cell[j] >= 0) row.push_back(std::uint64_t(cell[j]) << shift | (use - starts[r]) << 8 | j);
    }
    std::sort(row.begin(), row.end());
    std::int64_t previous = -1;
    for (std::uint64_t entry : row) {
      const std::int64_t column = entry >> shift;
      if (column != previous) pattern.columns.push_back(previous = column);
      pattern.slots[std::int64_t(uses[starts[r] + (entry >> 8 & 0xffff)]) * size + (entry & 0xff)] = pattern.columns.size() - 1;
    }
    pattern.offsets[r + 1] = pattern.columns.size();
  }
  return pattern;
}

inline void scatter_add(const std::int32_t* slots, const double* entries, std::int64_t count, double* values) {
  for (std::int64_t k = 0; k < count; ++k)
    if (slots[k] >= 0) values[slots[k]] += entries[k];
}

}  // namespace hpcocp
