// What interpreter.py hands over for one launch, and what it gets back.
#pragma once
#include "warp.h"

struct Range {
  u64 start, size;

  bool holds(u64 address, u64 bytes) const {
    return address - start < size && address - start + bytes <= size;
  }
};

// The bytes of an allocation that were read, or those that were written. `stop` is zero if none.
struct Bounds {
  u64 start, stop;
};

struct Totals {
  u64 global_loads, global_stores, shared_loads, shared_stores;                      // by threads
  u64 shared_wavefronts, global_wavefronts, sectors, sectors_read, sectors_written;  // if counting
};

// One instruction that one warp has issued.
struct Step {
  u32 warp, instruction;
  u32 stage;  // how many barriers the block has passed
  u32 wavefronts;
  u32 new_sectors;  // of global memory, which no earlier step of the block has read, or written
};

struct Launch {
  const Instruction* code;
  const Constant* constants;
  const Range* banks;
  const Range* allocations;  // in order of address
  const u64* blocks;         // all of them, if this is null
  u64 instruction_count, constant_count, allocation_count, block_count;
  u64 rows, local_bytes, shared_start, shared_stop, backwards;
  u32 grid[3], block[3];
  Range module_data;

  Bounds (*touched)[2];                        // for each allocation: read, and written
  u64* issued;                                 // for each instruction; null unless counting
  void (*take_trace)(const Step*, u64 count);  // if counting, gets the steps of the last block
  Totals totals;
  u64 fault_block, fault_thread, fault_instruction;
  char fault[160];
};
