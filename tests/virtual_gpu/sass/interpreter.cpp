// Runs a kernel's machine code (SASS) on the host, and stops at anything a GPU would not forgive.
#include "block.h"
#include "collectives.h"
#include "conversions.h"

inline void Block::execute(Warp& w, const Instruction& i) {
  switch (i.op) {
    case Op::Mov: return mov(w, i);
    case Op::Sel: return sel(w, i);
    case Op::Iadd3: return iadd3(w, i);
    case Op::Imad: return imad(w, i);
    case Op::Lea: return lea(w, i);
    case Op::Iabs: return iabs(w, i);
    case Op::Imnmx: return imnmx(w, i);
    case Op::Viaddmnmx: return viaddmnmx(w, i);
    case Op::Vimnmx3: return vimnmx3(w, i);
    case Op::Isetp: return isetp(w, i);
    case Op::Idp: return idp(w, i);
    case Op::Lop3: return lop3(w, i);
    case Op::Plop3: return plop3(w, i);
    case Op::Shf: return shf(w, i);
    case Op::Prmt: return prmt(w, i);
    case Op::Sgxt: return sgxt(w, i);
    case Op::Bmsk: return bmsk(w, i);
    case Op::Popc: return popc(w, i);
    case Op::Flo: return flo(w, i);
    case Op::Brev: return brev(w, i);
    case Op::P2r: return p2r(w, i);
    case Op::R2p: return r2p(w, i);
    case Op::Fadd: return fadd(w, i);
    case Op::Fmul: return fmul(w, i);
    case Op::Ffma: return ffma(w, i);
    case Op::Fsel: return fsel(w, i);
    case Op::Fmnmx: return fmnmx(w, i);
    case Op::Fsetp: return fsetp(w, i);
    case Op::Fset: return fset(w, i);
    case Op::Fchk: return fchk(w, i);
    case Op::Mufu: return mufu(w, i);
    case Op::Dadd: return dadd(w, i);
    case Op::Dmul: return dmul(w, i);
    case Op::Dfma: return dfma(w, i);
    case Op::Dsetp: return dsetp(w, i);
    case Op::Hsetp2: return hsetp2(w, i);
    case Op::Convert: return convert(w, i);
    case Op::Frnd: return frnd(w, i);
    case Op::F2fp: return f2fp(w, i);
    case Op::F2ip: return f2ip(w, i);
    case Op::Vote: return vote(w, i);
    case Op::Shfl: return shfl(w, i);
    case Op::Match: return match(w, i);
    case Op::Redux: return redux(w, i);
    case Op::R2ur: return r2ur(w, i);
    case Op::Hadd2:
    case Op::Hmul2:
    case Op::Hfma2: return half_arithmetic(w, i);
    case Op::Ldc: return memory_.load_constant(w, i);
    case Op::Load: return memory_.load(w, i);
    case Op::Store: return memory_.store(w, i);
    case Op::Atom: return memory_.atomic(w, i);
    case Op::Qspc: return Memory::query_space(w, i);
    case Op::Bssy: return w.put(i[0], [&](int) { return w.on; });
    case Op::B2r:
      return w.put(i[0], [&](int) { return verdict_; }), w.set(i[1], -u32(verdict_ != 0));
    // This is all that is left of __syncwarp() where the compiler knows that the lanes are
    // together.
    case Op::Nop: return clock_.synchronise(w.index, w.on);
    case Op::Hint: return;
    default: throw Fault{"an instruction that is decoded but not implemented", first_of(w.on)};
  }
}

extern "C" [[gnu::visibility("default")]] void run(Launch* launch) {
  std::fenv_t callers;  // which may flush denormals
  std::fegetenv(&callers), std::fesetenv(FE_DFL_ENV);
  Block block(*launch);
  u64 index = 0;
  try {
    for (u64 k = 0; k < launch->block_count; ++k) {
      const u64 place = launch->backwards ? launch->block_count - 1 - k : k;
      block.run(index = launch->blocks ? launch->blocks[place] : place);
    }
  } catch (const Fault& fault) {
    std::snprintf(launch->fault, sizeof launch->fault, "%s", fault.message.c_str());
    launch->fault_block = index;
    launch->fault_thread = block.warp() * LANES + fault.lane;
    launch->fault_instruction = block.instruction();
  }
  std::fesetenv(&callers);
  if (launch->issued) launch->take_trace(block.trace().data(), block.trace().size());
}
