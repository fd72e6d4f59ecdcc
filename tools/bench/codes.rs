//! Times regenfs's codes on one core beside ISA-L and `clay-codes`, and prints
//! each one's speeds in GB/s as JSON. `tools/bench/run` builds ISA-L and runs this.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use regenfs::internal::{Buffer, Code, Kernel, Kind, ShardSet, choose, full_len};

const ROUNDS: usize = 15;

type Work<'a> = Box<dyn FnMut() + 'a>;

struct IsaL(libloading::Library);

impl IsaL {
    /// Work that makes `outputs` from `inputs`. Its cost does not depend on the coefficients.
    fn coder<'a>(&'a self, inputs: &'a [Buffer], mut outputs: Vec<Buffer>) -> Result<Work<'a>> {
        type Tables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
        type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);
        // SAFETY: these are the signatures in erasure_code.h.
        let (tables_for, encode) =
            unsafe { (self.0.get::<Tables>(b"ec_init_tables")?, self.0.get::<Encode>(b"ec_encode_data")?) };
        let (k, rows, len) = (inputs.len() as c_int, outputs.len() as c_int, inputs[0].len() as c_int);
        let matrix: Vec<u8> = (2..).take(inputs.len() * outputs.len()).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: the tables have the 32 bytes for each coefficient that ISA-L asks for.
        unsafe { tables_for(k, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        Ok(Box::new(move || {
            let from: Vec<*const u8> = inputs.iter().map(|shard| shard.as_ptr()).collect();
            let to: Vec<*mut u8> = outputs.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
            // SAFETY: there are `k` inputs and `rows` outputs, of `len` bytes each.
            unsafe { encode(len, k, rows, tables.as_ptr(), from.as_ptr(), to.as_ptr()) }
        }))
    }
}

fn shards(count: usize, len: usize) -> Vec<Buffer> {
    let random = |_| {
        let mut shard = Buffer::new(len);
        fastrand::fill(&mut shard);
        shard
    };
    (0..count).map(random).collect()
}

/// Runs the contestants in turns, and gives each one's speed in every round.
fn race(bytes: usize, mut contestants: Vec<(&str, Work)>) -> BTreeMap<String, Vec<f64>> {
    let mut speeds: BTreeMap<String, Vec<f64>> = BTreeMap::new();
    for _ in 0..ROUNDS {
        for (name, work) in &mut contestants {
            // Once unmeasured, so that none inherits another's cache.
            work();
            let started = Instant::now();
            (0..3).for_each(|_| work());
            speeds
                .entry((*name).to_owned())
                .or_default()
                .push(3.0 * bytes as f64 / started.elapsed().as_secs_f64() / 1e9);
        }
    }
    speeds
}

fn main() -> Result<()> {
    let library = std::env::args().nth(1).context("usage: bench-codes PATH-OF-libisal.so")?;
    // SAFETY: loading ISA-L runs no code of its own.
    let isal = IsaL(unsafe { libloading::Library::new(library) }?);
    let mut results = BTreeMap::new();
    for (kind, k, r) in [(Kind::Miser, 3, 3), (Kind::Clay, 4, 2), (Kind::Clay, 8, 4), (Kind::Less, 10, 4)] {
        let code = Code::load(&choose(Some(kind), k, r, None)?)?;
        // As in a full segment with the least default memory, with the checksums between the blocks.
        let plane = full_len(code.shape, 128 << 20, u64::MAX) / code.shape.data_planes / 4096 * 4100;
        let shard = plane * code.shape.planes;
        let (all, encoder) = (shards(k + r, shard), code.encoder());
        let planes: Vec<&[u8]> = all.iter().flat_map(|shard| shard.chunks(plane)).collect();
        let run = |program: &regenfs::internal::Program, inputs: &[&[u8]], outputs: &mut [Buffer]| {
            program.run(
                inputs,
                &mut outputs.iter_mut().flat_map(|shard| shard.chunks_mut(plane)).collect::<Vec<_>>(),
            );
        };

        let mut parity = shards(r, shard);
        let mut contestants: Vec<(&str, Work)> = vec![
            ("regenfs", Box::new(|| run(&encoder.program, &planes[..code.shape.data_planes], &mut parity))),
            ("ISA-L", isal.coder(&all[..k], shards(r, shard))?),
        ];
        if k + r == 6 {
            let (clay, data) =
                (clay_codes::ClayCode::new_default(k, r)?, planes[..code.shape.data_planes].concat());
            let mut chunks = shards(k + r, clay.chunk_size(data.len()));
            let encode = move || {
                clay.encode_into(
                    &data,
                    &mut chunks.iter_mut().map(|chunk| &mut chunk[..]).collect::<Vec<_>>(),
                )
            };
            let mut encode = black_box(encode);
            ensure!(encode().is_ok(), "clay-codes refuses its input");
            contestants.push(("clay-codes", Box::new(move || _ = encode())));
        }
        results.insert(format!("encode {}", code.spec), race(k * shard, contestants));

        // Every shard that has a cheap repair, in turn.
        let cheap = if kind == Kind::Miser { k } else { k + r };
        let plans: Vec<_> =
            (0..cheap).map(ShardSet::only).map(|lost| code.plan(&code.whole(lost), lost, &[])).collect();
        let (mut rebuilt, mut reed_solomon) = (shards(1, shard), isal.coder(&all[..k], shards(1, shard))?);
        let repair = || {
            for plan in &plans {
                run(
                    &plan.program,
                    &plan.reads.iter().map(|plane| planes[plane.index()]).collect::<Vec<_>>(),
                    &mut rebuilt,
                );
            }
        };
        let contestants: Vec<(&str, Work)> = vec![
            ("regenfs", Box::new(repair)),
            ("ISA-L", Box::new(|| (0..cheap).for_each(|_| reed_solomon()))),
        ];
        results.insert(format!("repair {}", code.spec), race(cheap * shard, contestants));
    }
    println!("{}", serde_json::json!({ "kernel": Kernel::fastest().name(), "speeds": results }));
    Ok(())
}
