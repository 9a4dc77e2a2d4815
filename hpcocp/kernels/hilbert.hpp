// Position along a Hilbert curve, by the method of J. Skilling, "Programming the Hilbert curve".
#pragma once
#include <cstdint>

namespace hpcocp {

// `point` lies in the unit square or cube.
inline std::int64_t hilbert_key(const double* point, int dimension) {
  const int bits = 60 / dimension;
  const std::uint32_t top = 1u << (bits - 1);
  std::uint32_t x[3] = {}, flips = 0;
  for (int i = 0; i < dimension; ++i) x[i] = point[i] * (2.0 * top - 1);
  for (std::uint32_t bit = top; bit > 1; bit >>= 1)
    for (int i = 0; i < dimension; ++i) {
      const std::uint32_t below = bit - 1, swapped = x[i] & bit ? 0 : (x[0] ^ x[i]) & below;
      x[0] ^= x[i] & bit ? below : swapped;
      x[i] ^= swapped;
    }
  for (int i = 1; i < dimension; ++i) x[i] ^= x[i - 1];
  for (std::uint32_t bit = top; bit > 1; bit >>= 1) flips ^= x[dimension - 1] & bit ? bit - 1 : 0;
  std::int64_t key = 0;
  for (int b = bits - 1; b >= 0; --b)
    for (int i = 0; i < dimension; ++i) key = key << 1 | ((x[i] ^ flips) >> b & 1);
  return key;
}

}  // namespace hpcocp
