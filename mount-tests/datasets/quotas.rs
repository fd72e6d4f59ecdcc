//! Quotas, and what `usage` counts.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use super::*;

#[test]
fn writers_together_get_the_last_byte_of_a_quota_and_no_more_and_lose_none() {
    let mut pool = mounted(SEALED_AND_SHRUNK);
    pool.ctl("dataset create mnt/home quota=8M").exits(0);
    let fill = |name: usize| {
        pool.ctl(&format!("dataset create mnt/home/{name}")).exits(0);
        let mut file = File::create(pool.mnt.join(format!("home/{name}/file"))).unwrap();
        let (count, error) = (0..4096)
            .find_map(|count| Some((count, file.write_all(&bytes(count as u64, 4096)).err()?)))
            .unwrap();
        assert_eq!(error.kind(), ErrorKind::QuotaExceeded);
        count
    };
    let counts: Vec<usize> = std::thread::scope(|scope| {
        [0, 1, 2].map(|name| scope.spawn(move || fill(name))).map(|one| one.join().unwrap()).into()
    });
    assert_eq!(counts.iter().sum::<usize>() * 4096, 8 * MIB);
    pool.remount("");
    for (name, count) in counts.into_iter().enumerate() {
        assert!(
            fs::read(pool.mnt.join(format!("home/{name}/file"))).unwrap()
                == Vec::from_iter((0..count).flat_map(|index| bytes(index as u64, 4096)))
        );
    }
}

#[test]
fn every_way_past_a_quota_is_refused_and_one_below_what_is_used_is_told_of() {
    let pool = mounted("");
    script(
&pool,
"regenctl dataset create mnt/home quota=4M; regenctl dataset create mnt/other; head -c 3M /dev/urandom | tee mnt/other/big >mnt/home/big
[ \"$(df -k --output=size,used,avail mnt/home | tail -1 | xargs)\" = '4096 3072 1024' ]; regenctl snapshot create mnt/home full
fails quota fallocate -l 2M mnt/home/more; fails quota cp mnt/home/big mnt/home/more
fails quota mv mnt/other mnt/home/; fails quota mv mnt/other/big mnt/home/more; cmp mnt/other/big mnt/home/big; rm -f mnt/home/more
fails 'its quota' regenctl snapshot restore mnt/home/big full --to mnt/home/more; truncate -s 1T mnt/home/sparse",
);
    assert_eq!(pool.status()["warnings"], json!([]));
    pool.ctl("set mnt/home quota=1M").exits(0);
    assert!(
        pool.status()["warnings"][0]
            .as_str()
            .unwrap()
            .starts_with("/home has used 3.0 MiB of its quota of 1.0 MiB")
    );
    assert!(script(&pool, "regenctl status mnt --prometheus").contains("dataset=\"/home\"} 3145728"));
    script(
&pool,
"fails quota dd if=/dev/zero of=mnt/home/new count=1; dd if=/dev/zero of=mnt/home/big bs=1M count=2 conv=notrunc status=none
mv mnt/home/big mnt/home/with-a-longer-name; rm mnt/home/*; head -c 1M /dev/zero >mnt/home/new",
);
}

#[test]
fn usage_counts_as_du_does_and_by_user() {
    let pool = mounted("");
    let du = script(
&pool,
"regenctl dataset create mnt/a >/dev/null; cd mnt; seq 70000 >a/text; ln a/text a/twin; cp a/text copy; chown 4711 copy; truncate -s 1G a/sparse; echo x >>a/sparse; sync .
for place in . a; do du -sB1 $place | cut -f1; done",
);
    let counted: Value = du.lines().map(|line| line.parse::<u64>().unwrap()).collect();
    assert_eq!(column(&pool, "usage mnt", "datasets", "used_bytes"), counted);
    assert_eq!(column(&pool, "usage mnt --by-user", "users", "name"), json!(["root", null]));
    assert_eq!(column(&pool, "usage mnt/a --by-user", "users", "used_bytes"), json!([counted[1]]));
}
