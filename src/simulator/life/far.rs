//! Lives in which disks compute, and any number of them get it wrong.

use fastrand::Rng;

use super::{Census, Life, Setup};
use crate::code::CodeSpec;
use crate::disk::sim::Lie;
use crate::simulator::far::SUMMING;
use crate::simulator::rig::{Rig, random_code};
use crate::simulator::{for_each_seed, seeds};

pub(super) fn code(rng: &mut Rng) -> CodeSpec {
    let summing = SUMMING.get(rng.usize(..6));
    summing.map_or_else(
        || random_code(rng),
        |&(kind, data, parity)| CodeSpec::design(kind, data, parity, None).unwrap(),
    )
}

pub fn make_far(rig: &Rig, rng: &mut Rng) {
    let are_all = rng.bool();
    rig.machine.0.lock().is_far = (0..32).filter(|_| are_all || rng.bool()).map(Rig::location).collect();
}

pub fn change_a_lie(rig: &Rig, rng: &mut Rng) {
    let location = rng.choice(rig.locations()).unwrap();
    rig.with_disk(&location, |disk| disk.lie = Lie::ALL.get(rng.usize(..16)).copied());
}

pub(super) fn begin_step(life: &mut Life) {
    change_a_lie(&life.rig, &mut life.rng);
    let (sums, wrong) = {
        let world = &mut *life.rig.machine.0.lock();
        (std::mem::take(&mut world.sums), std::mem::take(&mut world.wrong_sums))
    };
    if sums > 0 {
        life.note(if wrong > 0 { "wrong sums" } else { "right sums" });
    }
}

#[test]
fn nothing_is_lost_with_far_disks_that_give_wrong_sums() {
    let mut census = Census::new();
    for_each_seed(60, |seed| {
        _ = Life::live(seed, None, Setup { has_far_disks: true, has_fast_disks: seed % 5 == 4 }, &mut census)
    });
    println!("{census:#?}");
    if seeds(60).count() >= 60 {
        ["right sums", "wrong sums"]
            .iter()
            .for_each(|what| assert!(census.contains_key(what), "no seed had {what}"));
    }
}
