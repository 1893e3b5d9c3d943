// What Python asks a library before it uses it.
#include "../cpu.h"

EXPORT int vector_bytes() { return VECTOR_BYTES; }
