// RocksDB's CRC32C, with the processor's instructions when it has them.
//
// On x86-64 RocksDB chooses as it is compiled, and a binary made with -msse4.2 would crash on older
// processors and on some virtual ones. So the choice is made here, as the program runs. On ARM
// RocksDB makes it at run time itself.

#include "util/crc32c.h"

#if defined(__x86_64__) && !defined(__SSE4_2__)

#include <nmmintrin.h>

#define Extend ExtendInSoftware
#define IsFastCrc32Supported IsFastCrc32CompiledIn
#include "util/crc32c.cc"
#undef Extend
#undef IsFastCrc32Supported

namespace ROCKSDB_NAMESPACE::crc32c {

static bool HasSse42() {
  // A static initialiser may get here before the compiler's runtime has examined the processor.
  static const bool has_it = (__builtin_cpu_init(), __builtin_cpu_supports("sse4.2"));
  return has_it;
}

__attribute__((target("sse4.2")))
static uint32_t ExtendInHardware(uint32_t crc, const char* data, size_t size) {
  uint64_t state = ~crc;
  for (; size >= 8; data += 8, size -= 8) {
    state = _mm_crc32_u64(state, DecodeFixed64(data));
  }
  for (; size > 0; data += 1, size -= 1) {
    state = _mm_crc32_u8(static_cast<uint32_t>(state), *data);
  }
  return ~static_cast<uint32_t>(state);
}

uint32_t Extend(uint32_t crc, const char* data, size_t size) {
  return HasSse42() ? ExtendInHardware(crc, data, size) : ExtendInSoftware(crc, data, size);
}

std::string IsFastCrc32Supported() {
  return HasSse42() ? "Supported on x86" : "Not supported on x86";
}

}  // namespace ROCKSDB_NAMESPACE::crc32c

#else

#include "util/crc32c.cc"
#include "util/crc32c_arm64.cc"

#endif
