//! The erasure codes, and the planner that turns "these planes are wanted,
//! those are unusable" into a program. No I/O happens here.
//!
//! A segment has `k` data and `r` parity shards of `α` planes each. A code
//! only describes itself, through [`Construction`]: each stored plane as a
//! row of weights over the data planes, and which planes repair which shard.

mod aligned;
mod approximate;
mod choose;
mod clay;
mod construction;
mod cooperative;
mod exchange;
mod grouped;
mod less;
mod miser;
mod permutation;
mod plan;
mod rs;
mod search;
mod shape;
mod spec;
#[cfg(test)]
mod tests;
mod transfer;

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use crate::gf::{Matrix, Program, ProgramBuilder, Slot, Span, Sum};
pub use choose::{BYTES_PER_RUN, Costs, choose, survey};
use construction::Construction;
pub use construction::Drift;
pub use exchange::SummedRepair;
pub use plan::{Plan, Source, Want};
pub use shape::{Plane, Shape, ShardSet, runs};
pub use spec::{CodeError, CodeSpec, Kind, MAX_DATA_PLANES, MAX_SHARDS};

/// A code of one shape, ready to encode and to plan. Cheap to share.
pub struct Code {
    pub spec: CodeSpec,
    pub shape: Shape,
    construction: Box<dyn Construction>,
    generator: Matrix,
    /// For each data plane, the stored plane that holds it in the clear.
    homes: Vec<Option<Plane>>,
    plans: Mutex<LruCache<plan::Request, Arc<Plan>>>,
}

/// A program from the data planes to every stored plane that is not a home.
pub struct Encoder {
    pub homes: Vec<Plane>,
    pub outputs: Vec<Plane>,
    pub program: Program,
}

const CACHED_CODES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const CACHED_PLANS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

impl Code {
    /// The code that `spec` describes, as first written.
    pub fn load(spec: &CodeSpec) -> Result<Arc<Code>, CodeError> {
        Code::drifted(spec, &[])
    }

    /// The code that `spec` describes, after inexact repairs.
    pub fn drifted(spec: &CodeSpec, drift: &[Drift]) -> Result<Arc<Code>, CodeError> {
        type Cache = LruCache<(CodeSpec, Vec<Drift>), Arc<Code>>;
        static CODES: LazyLock<Mutex<Cache>> = LazyLock::new(|| Mutex::new(LruCache::new(CACHED_CODES)));
        let key = (spec.clone(), drift.to_vec());
        if let Some(code) = CODES.lock().get(&key) {
            return Ok(code.clone());
        }
        let code = Arc::new(Code::build(spec, drift)?);
        CODES.lock().put(key, code.clone());
        Ok(code)
    }

    fn build(spec: &CodeSpec, drift: &[Drift]) -> Result<Code, CodeError> {
        let (shape, construction) = spec.construct(drift)?;
        let generator = construction.generator();
        let mut homes = vec![None; shape.data_planes];
        for plane in shape.all_planes() {
            if let Some(column) = Span::unit_column(&generator[plane.index()]) {
                homes[column].get_or_insert(plane);
            }
        }
        let plans = Mutex::new(LruCache::sparse(CACHED_PLANS));
        Ok(Code { spec: spec.clone(), shape, construction, generator, homes, plans })
    }

    /// The stored plane that holds data plane `index` in the clear.
    pub fn home(&self, index: usize) -> Option<Plane> {
        self.homes[index]
    }

    /// The encoder of a code without drift, in which every data plane has a home.
    pub fn encoder(&self) -> Encoder {
        let homes: Vec<Plane> = self.homes.iter().flatten().copied().collect();
        assert_eq!(homes.len(), self.shape.data_planes, "new segments have no drift");
        let outputs: Vec<Plane> = self.shape.all_planes().filter(|plane| !homes.contains(plane)).collect();
        let program = self.construction.layered_encoder().unwrap_or_else(|| self.program_for(&outputs));
        Encoder { homes, outputs, program }
    }

    /// An encoder of any code. With drift it has no homes, and computes every plane.
    pub fn encoder_with_drift(&self) -> Encoder {
        if self.homes.iter().all(Option::is_some) {
            return self.encoder();
        }
        let outputs: Vec<Plane> = self.shape.all_planes().collect();
        Encoder { homes: Vec::new(), program: self.program_for(&outputs), outputs }
    }

    /// Straight from the generator's rows.
    fn program_for(&self, outputs: &[Plane]) -> Program {
        let mut builder = ProgramBuilder::default();
        builder.stage(outputs.iter().enumerate().map(|(output, plane)| Sum {
            target: Slot::Output(output),
            terms: self.row(*plane).iter().enumerate().map(|(i, &weight)| (Slot::Input(i), weight)).collect(),
        }));
        builder.finish()
    }

    fn row(&self, plane: Plane) -> &[u8] {
        &self.generator[plane.index()]
    }
}
