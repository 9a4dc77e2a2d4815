// Vectorisation without tying the binary to the machine that built it.
#pragma once

#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define WITH_FMA __attribute__((target_clones("arch=x86-64-v3", "default")))  // for code that wider vectors do not help
#else
#define VECTORISED
#define WITH_FMA
#endif
#define INLINE __attribute__((always_inline))  // for a lambda
#define INLINED inline INLINE

namespace hpcocp {

constexpr int lanes = 8;

}  // namespace hpcocp
