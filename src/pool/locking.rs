//! Taking the disks of a pool for this process.
//!
//! All are asked at once. Of two processes that each get some, the one with the first disk keeps its
//! locks and the other gives way, so they never wait for each other.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::examine::QUIET_FOR;
use super::{Env, OpenError, Seen, side_by_side};
use crate::disk::{Backing, Claim, Disk, Lock};

/// Long enough for an unmounted daemon's last commit, and in a bucket for a dead one's lease to run out.
const LOCK_WITHIN: Duration = Duration::from_secs(30);
const LEASE_WITHIN: Duration = Duration::from_secs(75);

fn claim_all(env: &Env, disks: &[&Seen], for_writing: bool) -> Vec<io::Result<Claim>> {
    let disks: Vec<Arc<dyn Disk>> = disks.iter().map(|seen| seen.disk.clone()).collect();
    side_by_side(env, &disks, move |disk| disk.lock(for_writing))
}

/// A disk that fails gets no lock. It is an error if all do.
///
/// What hangs on a far machine keeps its lock. So while most disks can be had, such a one counts as out of reach.
pub fn lock_all(env: &Env, disks: &[&Seen], for_writing: bool) -> Result<Vec<Option<Lock>>, OpenError> {
    let started = Instant::now();
    let mut locks = Vec::new();
    let mut is_waiting = false;
    let mut has_told = false;
    let mut refusal = None;
    let mut stuck = None;
    while locks.len() < disks.len() {
        let rest = &disks[locks.len()..];
        let asked = if is_waiting { &rest[..1] } else { rest };
        let mut busy = None;
        for (seen, claim) in asked.iter().zip(claim_all(env, asked, for_writing)) {
            match claim {
                Ok(Claim::Taken(lock)) => locks.push(Some(lock)),
                Ok(Claim::Held(holder)) => return Err(OpenError::InUse(seen.location.clone(), holder)),
                Ok(Claim::Busy(holder)) => {
                    busy = Some((seen, holder));
                    break;
                }
                Err(error) => {
                    log::warn!("{} cannot be locked: {error}", seen.location);
                    locks.push(None);
                    refusal = Some(OpenError::NotLocked(seen.location.clone(), error));
                }
            }
        }
        is_waiting = busy.is_some();
        let Some((seen, holder)) = busy else { continue };
        let is_bucket = seen.space.backing.is_bucket();
        if started.elapsed() >= if is_bucket { LEASE_WITHIN } else { LOCK_WITHIN } {
            let in_use = OpenError::InUse(seen.location.clone(), holder);
            if seen.space.backing != Backing::Far {
                return Err(in_use);
            }
            stuck.get_or_insert(in_use);
            locks.push(None);
            continue;
        }
        if !has_told && started.elapsed() > QUIET_FOR {
            has_told = true;
            log::warn!("waiting for {holder} to let go of the pool");
        }
        std::thread::sleep(Duration::from_millis(match seen.space.backing {
            Backing::Bucket { .. } => 500,
            Backing::Far => 100,
            Backing::Local | Backing::Network => 10,
        }));
    }
    let taken = locks.iter().flatten().count();
    match (stuck, refusal) {
        (Some(in_use), _) if 2 * taken <= disks.len() => Err(in_use),
        (_, Some(refusal)) if taken == 0 => Err(refusal),
        _ => Ok(locks),
    }
}
