//! "Previous Versions", as a Windows client asks for them.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use super::*;

struct Samba(Child);

impl Drop for Samba {
    fn drop(&mut self) {
        _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        _ = self.0.wait();
    }
}

#[test]
fn samba_offers_previous_versions_with_the_default_settings_of_its_module() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_other");
    let versions = ["one", "two"].map(|content| {
        shell(&pool.mnt, &format!("mkdir -p share/folder; echo {content} >share/folder/file"));
        pool.ctl("snapshot create mnt").exits(0)["name"].as_str().unwrap().to_owned()
    });
    shell(&pool.mnt, "echo three >share/folder/file");
    let state = pool.root.join("samba");
    fs::create_dir(&state).unwrap();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let folders = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let folders = folders.map(|name| format!("{name} = {}\n", state.display())).concat();
    let settings = format!(
        "[global]\n{folders}interfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\nmap to guest = bad user
disable netbios = yes\nload printers = no\ndisable spoolss = yes\nlog file = {}/log
[pool]\npath = {}/share\nguest ok = yes\nvfs objects = shadow_copy2\n",
        state.display(),
        pool.mnt.display()
    );
    fs::write(pool.root.join("smb.conf"), settings).unwrap();
    let mut smbd = Command::new("smbd");
    smbd.args(["-F", "--no-process-group", "--debug-stdout", "-s"]).arg(pool.root.join("smb.conf"));
    let _samba = Samba(
        smbd.stdin(Stdio::piped())
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()
            .expect("tools/test installs it"),
    );
    wait_until("Samba listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let client = |commands: &str| {
        succeed(
            pool.command("smbclient", &format!("-N -s smb.conf -p {port} //127.0.0.1/pool -c")).arg(commands),
        )
    };
    let offered = client("allinfo folder/file");
    assert!(versions.iter().all(|version| offered.contains(version)), "{offered}");
    shell(&pool.mnt, "rm share/folder/file");
    client(&format!("get {}/folder/file first; get {}/folder/file second", versions[0], versions[1]));
    assert_eq!(shell(&pool.root, "cat first second"), "one\ntwo\n");
}
