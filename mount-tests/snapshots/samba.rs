//! "Previous Versions", as a Windows client asks for them.

use super::*;

#[test]
fn samba_offers_previous_versions_with_the_default_settings_of_its_module() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    let versions = ["one", "two"].map(|content| {
        shell(&pool.mnt, &format!("mkdir -p share/folder; echo {content} >share/folder/file"));
        pool.ctl("snapshot create mnt").exits(0)["name"].as_str().unwrap().to_owned()
    });
    shell(&pool.mnt, "echo three >share/folder/file");
    let samba = Samba::start(
        &pool,
        &format!("[pool]\npath = {}/share\nvfs objects = shadow_copy2\n", pool.mnt.display()),
    );
    let client = |commands: &str| samba.client(&pool, "pool", commands);
    let offered = client("allinfo folder/file");
    assert!(versions.iter().all(|version| offered.contains(version)), "{offered}");
    shell(&pool.mnt, "rm share/folder/file");
    client(&format!("get {}/folder/file first; get {}/folder/file second", versions[0], versions[1]));
    assert_eq!(shell(&pool.root, "cat first second"), "one\ntwo\n");
}
