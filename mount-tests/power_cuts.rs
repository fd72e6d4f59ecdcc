//! Real power cuts, on ext4.

use std::fs;
use std::sync::Mutex;

use crate::support::*;

/// Writes and replaces files until the mount dies. `synced` gets each that was
/// acknowledged; `doubtful` holds the one that is being replaced.
fn work(
    mnt: &std::path::Path,
    seed: u64,
    synced: &Mutex<(Files, usize)>,
    doubtful: &Mutex<Files>,
) -> std::io::Result<()> {
    let mut rng = fastrand::Rng::with_seed(seed);
    loop {
        let (name, len) = (
            format!("file{}", rng.usize(..24)),
            [1, 4096, 100_000, 700_000, 3 * MIB][rng.usize(..5)] + rng.usize(..999),
        );
        let (mut one, temporary) = (Files::default(), format!("new-{}", rng.u64(..)));
        let file = one.try_write(mnt, &temporary, len)?;
        *doubtful.lock().unwrap() = Files([(name.clone(), one.0[&temporary])].into());
        fs::rename(mnt.join(&temporary), mnt.join(&name))?;
        file.sync_all()?;
        let mut synced = synced.lock().unwrap();
        synced.0.0.insert(name, one.0[&temporary]);
        synced.1 += 1;
    }
}

#[test]
fn a_power_cut_and_then_the_loss_of_r_disks_loses_nothing_fsynced() {
    cut_power_repeatedly(Pool::on_devices(&[256; 6], ""), false);
}

#[test]
fn nor_does_it_with_encryption_compression_and_snapshots() {
    cut_power_repeatedly(Pool::on_devices(&[256; 6], SEALED_AND_SHRUNK), true);
}

/// The fast disks are so small that some cuts come during a drain.
#[test]
fn nor_with_fast_disks_of_which_one_is_lost_too() {
    let mut pool = Pool::blank(8);
    pool.devices = pool
        .disks
        .iter()
        .zip([256, 256, 256, 256, 256, 256, 64, 96])
        .map(|(disk, size)| Device::new(disk, size))
        .collect();
    cut_power_repeatedly(pool.created_with_fast_disks(SEALED_AND_SHRUNK), true);
}

fn cut_power_repeatedly(mut pool: Pool, keeps_a_snapshot: bool) {
    let has_fast_disks = pool.disks.len() > 6;
    let mut kept: Option<Files> = None;
    let (mut rng, synced, doubtful) =
        (fastrand::Rng::with_seed(9), Mutex::new((Files::default(), 0)), Mutex::default());
    pool.mount("memory=32M");
    for round in 0..scaled(4, 100) {
        if has_fast_disks {
            wait_until("the fast disks take the writes", || {
                pool.status().to_string().contains(r#""takes_writes":true"#)
            });
        }
        let (mnt, goal) = (pool.mnt.clone(), synced.lock().unwrap().1 + rng.usize(1..30));
        std::thread::scope(|scope| {
            scope.spawn(|| work(&mnt, round, &synced, &doubtful));
            wait_until("some files are synced", || synced.lock().unwrap().1 >= goal);
            // Stopped first, so that to the daemon all disks fail in one instant.
            pool.signal(rustix::process::Signal::STOP);
            pool.devices.iter().for_each(Device::cut_power);
            pool.kill();
        });
        pool.devices.iter().for_each(Device::unmount);
        pool.devices.iter().for_each(Device::mount);
        rng.choose_multiple(0..6, 2).into_iter().for_each(|lost| pool.wipe(lost));
        if has_fast_disks && rng.usize(..4) > 0 {
            pool.wipe(rng.usize(6..8));
        }
        pool.mount("memory=32M,norebuild");
        let (files, doubtful) =
            (&mut synced.lock().unwrap().0, std::mem::take(&mut *doubtful.lock().unwrap()));
        // A rename that was not acknowledged leaves the old content or the new.
        let replaced = |entry: &(&String, &(u64, usize))| {
            fs::read(pool.mnt.join(entry.0)).is_ok_and(|read| read == doubtful.content(entry.0))
        };
        files.0.extend(doubtful.0.iter().filter(replaced).map(|(name, file)| (name.clone(), *file)));
        files.verify(&pool.mnt);
        shell(&pool.mnt, "rm -f new-*");
        pool.ctl("rebuild mnt").exits(0);
        if let Some(kept) = &kept {
            kept.verify(&pool.mnt.join(".snapshots/kept"));
            pool.ctl("snapshot delete mnt kept").exits(0);
        }
        if keeps_a_snapshot {
            pool.ctl("snapshot create mnt kept").exits(0);
            kept = Some(files.clone());
        }
    }
    pool.assert_whole(&synced.into_inner().unwrap().0);
}
