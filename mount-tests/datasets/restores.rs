//! `snapshot restore` under a mount, with the kernel's caches full.

use super::*;

const LOOK: &str = "look() { (cd $1; find . -printf '%p %y %m %U %n %s %T@ %l\\n' | sort; getfattr -R -d . | sort; find . -type f | sort | xargs sha256sum); }";

#[test]
fn a_restore_leaves_no_stale_name_and_touches_nothing_outside_and_can_be_undone() {
    let pool = mounted("");
    script(
&pool,
&format!(
"{LOOK}; regenctl dataset create mnt/docs; mkdir -p mnt/docs/{{a/b,c}} mnt/other; seq 50000 | tee mnt/docs/a/b/text mnt/docs/c/two >mnt/other/file
ln mnt/docs/c/two mnt/docs/twin; ln -s a mnt/docs/link; setfattr -n user.note -v one mnt/docs/twin
regenctl snapshot create mnt good; look mnt/docs >good
for file in mnt/docs/a/b/text mnt/docs/twin; do echo locked | dd of=$file conv=notrunc status=none; mv $file $file.locked; done
mv mnt/docs/a mnt/docs/c/; rm mnt/docs/link; mkdir mnt/docs/link; echo pay | tee mnt/docs/README >>mnt/other/file; setfattr -x user.note mnt/docs/c/two
sync mnt; look mnt/docs >bad; look mnt/other >other; [ ! -e mnt/docs/a ] && [ ! -e mnt/docs/twin ]
regenctl snapshot restore mnt/docs good --dry-run >plan; grep -q '^removed  */docs/README' plan; look mnt/docs | diff bad -
saved=$(regenctl snapshot restore mnt/docs good --json | grep -Po 'saved_as\": \"\\K[^\"]*')
look mnt/docs | diff good -; look mnt/other | diff other -; [ ! -e mnt/docs/README ]; [ \"$(ls mnt/.snapshots)\" = good ]
regenctl snapshot restore mnt/docs $saved; look mnt/docs | diff bad -"
),
);
    assert_eq!(snapshots_of(&pool, "mnt/docs").as_array().unwrap().len(), 3);
}

#[test]
fn a_dry_run_lists_a_file_that_was_deleted_before_its_folder_became_a_dataset() {
    let pool = mounted("");
    script(
        &pool,
        "mkdir mnt/a; seq 9 >mnt/a/file; regenctl snapshot create mnt old; rm mnt/a/file; regenctl dataset create mnt/a",
    );
    assert_eq!(column(&pool, "snapshot restore mnt/a old --dry-run", "changes", "path"), json!(["/a/file"]));
}

#[test]
fn a_program_that_has_the_file_open_and_mapped_sees_the_restored_bytes() {
    let pool = mounted("");
    let program = "import mmap, os, subprocess
file = os.open('mnt/file', os.O_RDWR)
pages = mmap.mmap(file, 8192)
pages[:3] = b'bad'
os.pwrite(file, b'worse', 20000)
assert os.pread(file, 5, 20000) == b'worse'
subprocess.run(['regenctl', 'snapshot', 'restore', 'mnt/file', 'good'], check=True)
assert pages[:4] == b'1\\n2\\n' and os.fstat(file).st_size == 13893 and os.pread(file, 5, 20000) == b''";
    std::fs::write(pool.root.join("program.py"), program).unwrap();
    script(
        &pool,
        "seq 3000 >mnt/file; regenctl snapshot create mnt good; python3 program.py; seq 3000 | cmp mnt/file -; grep -q ^bad mnt/.snapshots/@*/file",
    );
}

#[test]
fn an_open_file_has_its_restored_size_and_count_of_links_without_being_asked() {
    let pool = mounted("");
    script(&pool, "mkdir mnt/d; seq 1000 | tee mnt/d/cut >mnt/d/grown; regenctl snapshot create mnt good; echo short >mnt/d/cut; seq 5000 >mnt/d/grown
touch mnt/outside; ln mnt/outside mnt/d/; [ $(stat -c %h mnt/outside) = 2 ]; exec 3>>mnt/d/cut 4>>mnt/d/grown
regenctl snapshot restore mnt/d good; echo 1001 >&3; echo 1001 >&4; [ $(stat -c %h mnt/outside) = 1 ]
for file in cut grown; do seq 1001 | cmp mnt/d/$file -; done");
}

#[test]
fn a_copy_shares_all_data_and_a_deleted_file_or_a_symlink_comes_back_by_its_path() {
    let mut pool = mounted("");
    script(
        &pool,
        "mkdir mnt/vm; head -c 5M /dev/urandom >mnt/vm/disk,1; ln -s /etc mnt/vm/link; regenctl snapshot create mnt base; rm mnt/vm/disk,1; ln -sfn /usr mnt/vm/link",
    );
    for (words, why) in [
        ("mnt/vm base --to mnt/vm", "exists"),
        ("mnt/vm base --to elsewhere", "not in the same pool"),
        ("mnt/none base", "has no /none"),
        ("mnt/vm typo", "no snapshot"),
    ] {
        pool.ctl(&format!("snapshot restore {words}")).refuses(1, &[why]);
    }
    script(
&pool,
"[ ! -e mnt/clone ]; regenctl snapshot restore mnt/vm base --to mnt/clone; [ $(stat -c %i mnt/{vm,clone}/link | uniq | wc -l) = 2 ]
regenctl snapshot restore mnt/vm/link base; [ $(readlink mnt/vm/link) = /etc ]; regenctl snapshot restore mnt/vm/disk,1 base; cmp mnt/{vm,clone}/disk,1",
);
    assert_eq!(pool.status()["used_bytes"], 5 * MIB);
    script(&pool, "echo new >mnt/clone/disk,1; rm -r mnt/vm");
    pool.unmount();
    pool.ctl("snapshot restore d0 --path /vm base").exits(0);
    pool.mount("");
    script(&pool, "cmp mnt/{vm,.snapshots/base/vm}/disk,1; [ $(cat mnt/clone/disk,1) = new ]");
}
