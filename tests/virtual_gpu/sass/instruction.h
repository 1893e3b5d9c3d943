// The records that decoder.py writes. It reads these enums, so they list plain names only.
#pragma once
#include <cstdint>

// clang-format off
enum class Op : uint8_t {
  Mov, Sel, Iadd3, Imad, Lea, Iabs, Imnmx, Viaddmnmx, Vimnmx3, Isetp, Idp,
  Lop3, Plop3, Shf, Prmt, Sgxt, Bmsk, Popc, Flo, Brev, P2r, R2p,
  Fadd, Fmul, Ffma, Fsel, Fmnmx, Fsetp, Fset, Fchk, Mufu, Dadd, Dmul, Dfma, Dsetp,
  Hadd2, Hmul2, Hfma2, Hsetp2, Convert, Frnd, F2fp, F2ip,
  Vote, Shfl, Match, Redux, R2ur,
  Ldc, Load, Store, Atom, Qspc,
  Bssy, B2r, Nop, Hint,
  Bra, Brx, Exit, Bar, Bsync, Break, Warpsync, Trap, Callout
};

enum class Modifier : uint8_t {
  Ftz, Sat, Nan, X, Ex, Hi, Wide, Sx32, L, W, Sh, B1, B2, B3, Halves,
  And, Or, Xor, Add, Sum, Min, Max, Inc, Dec, Exch, Cas, Cast, Popc,
  Any, All, Idx, Up, Down, Bfly, Div, Conv,
  Rcp, Rsq, Sqrt, Ex2, Lg2, Sin, Cos, Tanh, Rcp64h, Rsq64h, D2, D4, D8, M2, M4, M8,
  Atomic, Relu
};

// A comparison's number has one bit each for less, equal, greater and unordered.
enum class Comparison : uint8_t {
  F, Lt, Eq, Le, Gt, Ne, Ge, Num, Nan, Ltu, Equ, Leu, Gtu, Neu, Geu, T
};
// clang-format on

enum class Type : uint8_t { U8, S8, U16, S16, U32, S32, U64, S64, B128, F16, F32, F64 };
enum class Rounding : uint8_t { Rn, Rz, Rm, Rp };
enum class Space : uint8_t { Generic, Global, Shared, Local };
enum class Trait : uint8_t { Constant, Uniform, Negated, Inverted, Absolute, Pair, Splat };

// Every value is a row of 32 words. These rows come first in a warp's register file.
enum class Special : uint8_t {
  Tid_x,
  Tid_y,
  Tid_z,
  Ctaid_x,
  Ctaid_y,
  Ctaid_z,
  Laneid,
  Eqmask,
  Ltmask,
  Lemask,
  Gtmask,
  Gemask,
  Warpsync
};

constexpr int TRUE_PREDICATES[] = {7, 15};  // PT and UPT, after P0 to P6 and UP0 to UP6
constexpr int DISCARDED_PREDICATE = 16;
constexpr int SHARED_WINDOW = 65536;  // the high words of generic addresses, above any host's
constexpr int LOCAL_WINDOW = 131072;
constexpr int IMMEDIATE = 255;  // in place of a constant's bank
constexpr int BANKS = 18;

struct Operand {
  uint16_t index;  // of a row or a predicate
  uint8_t traits;
  uint8_t shift;  // in bits: down to a byte or a half, or up to scale an address

  bool is(Trait trait) const { return traits >> int(trait) & 1; }
};

struct Instruction {
  uint64_t modifiers;
  Op op;
  Type type, source_type;
  Rounding rounding;
  Comparison comparison;
  Space space;
  uint16_t bank;
  int32_t offset;  // of an address, or of a branch's target, in bytes
  Operand guard;
  Operand operands[8];

  bool has(Modifier modifier) const { return modifiers >> int(modifier) & 1; }
  Operand operator[](int position) const { return operands[position]; }
};
static_assert(sizeof(Instruction) == 56);

// An immediate, or a word of a constant bank. Each launch spreads it over a row.
struct Constant {
  uint32_t bank, value_or_offset;
};

constexpr int size_of(Type type) {
  constexpr int SIZES[] = {1, 1, 2, 2, 4, 4, 8, 8, 16, 2, 4, 8};
  return SIZES[int(type)];
}
constexpr bool is_float(Type type) { return type >= Type::F16; }
constexpr bool is_signed(Type type) { return type < Type::B128 && int(type) % 2; }
