// The compressed rows of a finite element matrix, and where each element entry goes in them.
#pragma once
#include <algorithm>
#include <cstdint>
#include <numeric>
#include <span>
#include <vector>

namespace hpcocp {

// As PETSc stores a rank's rows: the block of its own columns, numbered from 0, and the block of all others.
struct Pattern {
  std::vector<std::int32_t> offsets, columns, outer_offsets;
  std::vector<std::int64_t> outer_columns;
  std::vector<std::int32_t> slots;  // [cell][row][column]: the place among the own, then the outer entries; or -1
};

// `numbers` has `size` global unknowns per cell, negative if fixed. Rows first..first+rows are kept.
inline Pattern make_pattern(const std::int64_t* numbers, std::int64_t cells, int size, std::int64_t first, std::int64_t rows) {
  const auto own = [&](std::int64_t number) { return number >= first && number < first + rows; };
  std::vector<std::int32_t> starts(rows + 2, 0);
  for (std::int64_t k = 0; k < cells * size; ++k)
    if (own(numbers[k])) ++starts[numbers[k] - first + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<std::int32_t> uses(starts.back());  // row by row, the places in `numbers` where it occurs
  for (std::int64_t k = 0; k < cells * size; ++k)
    if (own(numbers[k])) uses[starts[numbers[k] - first + 1]++] = k;

  Pattern p{{0}, {}, {0}, {}, std::vector<std::int32_t>(cells * size * size, -1)};
  p.columns.reserve(uses.size() * size);
  std::vector<std::int32_t> place(rows, -1), outer_slots;
  for (std::int64_t r = 0; r < rows; ++r) {
    const auto each_entry = [&](auto visit) {
      for (int use = starts[r]; use < starts[r + 1]; ++use) {
        const std::int64_t* cell = numbers + uses[use] / size * size;
        for (int j = 0; j < size; ++j)
          if (cell[j] >= 0) visit(cell[j], uses[use] * size + j);
      }
    };
    const std::int32_t begin = p.offsets.back(), outer_begin = p.outer_offsets.back();
    // The unknowns of one facet or edge follow each other, and have the same columns.
    const auto same_cell = [&](std::int32_t a, std::int32_t b) { return a / size == b / size; };
    const auto uses_of = [&](std::int64_t row) { return std::span(uses).subspan(starts[row], starts[row + 1] - starts[row]); };
    if (r > 0 && p.outer_offsets[r - 1] == outer_begin && std::ranges::equal(uses_of(r), uses_of(r - 1), same_cell)) {
      const std::int32_t length = begin - p.offsets[r - 1];
      p.columns.resize(begin + length);
      std::copy_n(&p.columns[begin - length], length, &p.columns[begin]);
      for (size_t use = 0; use < uses_of(r).size(); ++use) {
        const std::int32_t* above = &p.slots[uses_of(r - 1)[use] * size];
        std::transform(above, above + size, &p.slots[uses_of(r)[use] * size], [&](std::int32_t slot) { return slot < 0 ? -1 : slot + length; });
      }
      p.offsets.push_back(p.columns.size()), p.outer_offsets.push_back(outer_begin);
      continue;
    }
    each_entry([&](std::int64_t column, int) {
      if (!own(column)) p.outer_columns.push_back(column);
      else if (place[column - first] < begin) place[column - first] = begin, p.columns.push_back(column - first);
    });
    std::sort(p.columns.begin() + begin, p.columns.end());
    for (size_t k = begin; k < p.columns.size(); ++k) place[p.columns[k]] = k;
    auto& outer = p.outer_columns;
    std::sort(outer.begin() + outer_begin, outer.end());
    outer.erase(std::unique(outer.begin() + outer_begin, outer.end()), outer.end());
    each_entry([&](std::int64_t column, int entry) {
      if (own(column)) p.slots[entry] = place[column - first];
      else p.slots[entry] = std::lower_bound(outer.begin() + outer_begin, outer.end(), column) - outer.begin(), outer_slots.push_back(entry);
    });
    p.offsets.push_back(p.columns.size()), p.outer_offsets.push_back(outer.size());
  }
  for (std::int32_t entry : outer_slots) p.slots[entry] += p.columns.size();
  return p;
}

// Each cell's `size` global unknowns, negative if fixed, and the stretch of them that this rank owns.
struct Numbering {
  const std::int64_t* numbers;
  int size;
  std::int64_t first, count;

  bool owns(std::int64_t number) const { return number >= first && number < first + count; }
};

struct Rows {
  std::vector<std::int32_t> offsets{0};
  std::vector<std::int64_t> columns;
  std::vector<double> values;
};

// The own and the outer block of the matrix that is `table` [row][column] on every cell.
inline std::pair<Rows, Rows> interpolation_rows(const Numbering& rows, const Numbering& columns, std::int64_t cells, const double* table) {
  std::vector<std::int32_t> uses(rows.count);  // of each row, one place in its `numbers`
  for (std::int64_t k = 0; k < cells * rows.size; ++k)
    if (rows.owns(rows.numbers[k])) uses[rows.numbers[k] - rows.first] = k;
  Rows own, outer;
  own.columns.reserve(rows.count * columns.size), own.values.reserve(rows.count * columns.size);
  std::vector<std::pair<std::int64_t, double>> row;
  for (const std::int32_t use : uses) {
    const std::int64_t* cell = columns.numbers + use / rows.size * columns.size;
    const double* values = table + use % rows.size * columns.size;
    row.clear();
    for (int j = 0; j < columns.size; ++j)
      if (cell[j] >= 0 && values[j] != 0) row.emplace_back(cell[j], values[j]);
    std::ranges::sort(row);
    for (const auto& [column, value] : row) {
      Rows& block = columns.owns(column) ? own : outer;
      block.columns.push_back(columns.owns(column) ? column - columns.first : column), block.values.push_back(value);
    }
    own.offsets.push_back(own.columns.size()), outer.offsets.push_back(outer.columns.size());
  }
  return {std::move(own), std::move(outer)};
}

inline void scatter_add(const std::int32_t* slots, const double* entries, std::int64_t count, double* values) {
  for (std::int64_t k = 0; k < count; ++k)
    if (slots[k] >= 0) values[slots[k]] += entries[k];
}

}  // namespace hpcocp
