// What Python hands to kernels. It reads these declarations to lay out the bytes, so they and each
// kernel's own argument struct stay plain: data members only, one type to a declaration.
//
// A member's type also says what a specialised instance on a GPU knows of it. Each int, bool and
// enum is a constant there, and so is whether a pointer is null. All else is read at each launch.
#pragma once

using Offset = long long;

// An int that follows an image's size or its data, so that a new value must compile nothing.
using Index = int;

enum class Type { Uint8, Int8, Uint16, Int16, Uint32, Int32, Uint64, Int64, Float32, Float64 };
enum class Border { Reflect, Mirror, Nearest, Wrap, Constant };

// Every image has the axes (batch, z, y, x).
struct Array {
  char* data;
  Offset stride[4];  // in bytes
  bool is_aligned;   // a GPU may access four pixels at once, from each x that is a multiple of 4
};

// One value of an image's own type; only the member of the type's kind is set.
struct Scalar {
  long long whole;
  double real;
};

// Where a plane lies in scratch. Python lays out all of them, and so knows the total.
struct Slot {
  int offset;  // in bytes
  int stride;  // in values
};

// Within a chain (see chain.cuh), an image may pass through scratch, or be of use to no link.
enum class Storage { Memory, Scratch, Nowhere };

// Scratch then holds the chain's tile, and as much around it as later links read.
struct Handover {
  Storage storage;
  int reach_y, reach_x;
  Slot slot;
};

struct Source {
  Array pixels;
  Array nodata_mask;  // not zero where a pixel is missing; may be absent
  Offset depth, height, width;
  Type type;
  Border border;
  double cval;
  bool has_nodata;
  Scalar nodata_low, nodata_high;  // values in this closed range are missing
  Handover handover;
};

struct Target {
  Array pixels;
  Array nodata_mask;  // starts as zeros and is set where a result is missing; may be absent
  Type type;
  bool verbatim;                // results need no conversion at all
  Scalar fill;                  // stands for a missing result
  double lowest, highest;       // valid results saturate here,
  double below, nodata, above;  // and leave the open range between `below` and `above`
  Handover handover;
};

// How the result is cut into tiles.
struct Grid {
  Offset batch, depth, height, width;
  int tile_height, tile_width;
  Index tiles_down, tiles_across;
  int scratch_bytes;
  bool is_specialised;
};

// Counters. On a CPU each thread has a copy of its own, and Python adds them up.
struct Counts {
  long long* data;
  Offset bins;
};

// A short list of weights travels by value, into a GPU's constant cache; a long one by pointer.
struct Weights {
  const char* far;
  double near[160];  // or twice as many floats
  Index near_bytes;  // in use; a chain passes no more
};
