//! One suite, over every code.

use crate::support::*;

fn suite(flags: &str, parity: usize, costs: &[(f64, f64)]) {
    exercise(
        &mut Pool::new(costs.len(), &format!("{flags} --parity {parity}")),
        costs,
        !flags.contains("approximate"),
    );
}

/// `costs` has, for each shard, the shards read and transferred to rebuild it.
/// Unless the code is `exact`, a repair that minimises transfer may change a shard.
pub fn exercise(pool: &mut Pool, costs: &[(f64, f64)], exact: bool) {
    pool.mount("");
    let (disks, parity) = (costs.len(), pool.status()["parity"].as_u64().unwrap() as usize);
    let mut files = Files::mixed(&pool.mnt, 5 * MIB + 3);
    pool.unmount();
    pool.without_each_set(parity, |mnt| files.verify(mnt));

    let goals = if costs.iter().any(|cost| cost.0 != cost.1) { &["read", "transfer"][..] } else { &["read"] };
    for (&minimize, lost) in goals.iter().flat_map(|minimize| (0..disks).map(move |lost| (minimize, lost))) {
        let old = pool.shards(lost);
        let cost = |(shard, (len, _)): (&std::path::PathBuf, &(u64, u64))| {
            let (read, transferred) =
                costs[shard.extension().unwrap().to_str().unwrap().parse::<usize>().unwrap()];
            *len as f64 * if minimize == "read" { read } else { transferred }
        };
        let expected = old.iter().map(cost).sum::<f64>().round() as u64;
        pool.wipe(lost);
        let report = pool
            .ctl(&format!("rebuild {} --minimize {minimize}", pool.disks[(lost + 1) % disks].display()))
            .exits(0);
        assert_eq!(report["bytes_transferred"], expected, "disk {lost}, --minimize {minimize}");
        assert!(minimize == "transfer" || report["bytes_read"] == expected);
        assert!(
            (minimize == "transfer" && !exact) || pool.shards(lost) == old,
            "disk {lost} came back different"
        );
    }

    (0..parity).for_each(|lost| pool.wipe(lost));
    let report = pool.ctl(&format!("rebuild {}", pool.disks[disks - 1].display())).exits(0);
    assert!(report["bytes_read"].as_u64() <= report["reed_solomon_bytes"].as_u64());
    pool.damage(1);
    pool.mount("norebuild");
    assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_repaired"], 1);
    files.write(&pool.mnt, "later", MIB);
    pool.assert_whole(&files);
    pool.unmount();
    // What is left to read from was rebuilt or mended.
    (parity..disks).rev().take(parity).for_each(|index| pool.take_away(index));
    pool.mount("ro");
    files.verify(&pool.mnt);
    pool.unmount();
    (parity..disks).rev().take(parity).for_each(|index| pool.bring_back(index));
}

#[test]
fn rs() {
    suite("--code RS", 2, &[(3.0, 3.0); 5]);
}

#[test]
fn miser() {
    suite("--code miser", 2, &[(1.5, 1.5), (1.5, 1.5), (2.0, 1.5), (2.0, 1.5)]);
}

#[test]
fn miser_with_fewer_helpers() {
    suite("--code miser --helpers 3", 3, &[(1.5, 1.5), (1.5, 1.5), (2.0, 2.0), (2.0, 2.0), (2.0, 2.0)]);
}

#[test]
fn clay() {
    suite("--code Clay", 2, &[(2.0, 2.0); 5]);
}

#[test]
fn permutation() {
    suite("--code permutation", 2, &[(2.0, 2.0), (2.0, 2.0), (2.0, 2.0), (3.0, 3.0), (3.0, 3.0)]);
}

#[test]
fn grouped() {
    suite("--code grouped", 2, &[(3.0, 3.0), (3.0, 3.0), (3.0, 3.0), (3.0, 3.0), (4.0, 4.0), (4.0, 4.0)]);
}

#[test]
fn transfer() {
    suite("--code transfer", 2, &[(1.0, 1.0); 5]);
}

#[test]
fn aligned() {
    suite("--code aligned", 2, &[(2.5, 2.5), (2.5, 2.5), (4.0, 2.5), (4.0, 2.5), (4.0, 4.0), (4.0, 4.0)]);
}

#[test]
fn approximate() {
    suite("--code approximate", 2, &[(3.0, 2.0); 5]);
}

#[test]
fn cooperative() {
    suite("--code cooperative", 3, &[(2.0, 4.0 / 3.0); 5]);
}

#[test]
fn less() {
    suite("--code less", 2, &[(2.5, 2.5), (2.5, 2.5), (2.5, 2.5), (2.5, 2.5), (2.0, 2.0)]);
}

#[test]
fn wide_pools_take_less_and_are_rebuilt_at_its_cost() {
    for (data, parity, mean) in [(10, 2, 7.0), (8, 4, 3.875), (10, 4, 65.0 / 14.0), (20, 4, 8.625)] {
        let disks = data + parity;
        let mut pool = Pool::new(disks, &format!("--parity {parity}"));
        pool.mount("norebuild");
        assert_eq!(pool.status()["code"], "less");
        let mut files = Files::default();
        files.write(&pool.mnt, "one segment", 3 * MIB);
        pool.remount("norebuild");
        let mut total = 0.0;
        for lost in 0..disks {
            let old = pool.shards(lost);
            pool.wipe(lost);
            let report = pool.ctl("rebuild mnt").exits(0);
            assert!(old.len() == 1 && pool.shards(lost) == old, "disk {lost} came back different");
            total += report["bytes_read"].as_f64().unwrap() / report["bytes_written"].as_f64().unwrap();
        }
        assert!((total / disks as f64 - mean).abs() < 1e-9, "{data}+{parity}: {total} over {disks} disks");
        pool.unmount();
        (0..parity).for_each(|index| pool.take_away(2 * index));
        pool.mount("ro");
        files.verify(&pool.mnt);
    }
}

#[test]
fn approximate_survives_many_inexact_repairs_in_a_row() {
    let mut pool = Pool::new(6, "--code approximate");
    pool.mount("norebuild");
    let files = Files::mixed(&pool.mnt, 2 * MIB);
    pool.remount("norebuild");
    let first = digest(&pool.disks[0].join("shards"));
    for round in 0..24 {
        pool.wipe(round * 5 % 6);
        let report = pool.ctl("rebuild mnt --minimize transfer").exits(0);
        assert_eq!(
            2 * report["bytes_transferred"].as_u64().unwrap(),
            5 * report["bytes_written"].as_u64().unwrap()
        );
    }
    assert_ne!(digest(&pool.disks[0].join("shards")), first);
    pool.assert_whole(&files);
    pool.unmount();
    pool.without_each_set(2, |mnt| files.verify(mnt));
}

#[test]
fn cooperative_rebuilds_any_two_disks_at_once_at_the_bound() {
    let mut pool = Pool::new(5, "--code cooperative --parity 3");
    pool.mount("norebuild");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.remount("norebuild");
    for pair in subsets(5, 2) {
        pair.iter().for_each(|&lost| pool.wipe(lost));
        let report = pool.ctl("rebuild mnt --minimize transfer").exits(0);
        assert_eq!(
            3 * report["bytes_transferred"].as_u64().unwrap(),
            4 * report["bytes_written"].as_u64().unwrap()
        );
    }
    pool.assert_whole(&files);
}

#[test]
fn plan_lists_the_codes_and_marks_what_create_takes() {
    let plan = regenctl(["plan", "--disks", "6", "--json"]).exits(0);
    let clay = plan["codes"].as_array().unwrap().iter().find(|code| code["name"] == "clay").unwrap();
    let figures = ["planes", "storage_overhead", "read_data", "read_parity", "transferred"]
        .map(|name| clay[name].as_f64().unwrap());
    assert_eq!(figures, [8.0, 1.5, 2.5, 2.5, 2.5]);
    assert_eq!((&plan["auto"], &plan["cut_set_bound"]), (&"clay".into(), &2.5.into()));
    assert!(
        regenctl(["plan", "--disks", "6"])
            .stdout
            .lines()
            .any(|line| line.starts_with("clay") && line.ends_with("<- auto"))
    );
    for (disks, flags, code, data) in
        [(6, "", "clay", 4), (9, "--parity 3", "clay", 6), (3, "", "rs", 2), (5, "--parity 1", "rs", 4)]
    {
        let status = Pool::new(disks, flags).status();
        assert_eq!((&status["code"], &status["data"]), (&code.into(), &data.into()));
    }
}
