//! A Samba server on loopback, for guests.

use std::fs;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use super::ports::free_port;
use super::{Pool, wait_until};

pub struct Samba {
    server: Child,
    port: u16,
}

impl Samba {
    /// `shares` is the end of its smb.conf.
    pub fn start(pool: &Pool, shares: &str) -> Samba {
        let state = pool.root.join("samba");
        fs::create_dir(&state).unwrap();
        let port = free_port();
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
disable netbios = yes\nload printers = no\ndisable spoolss = yes\nguest ok = yes\nlog file = {}/log\n{shares}",
state.display(),
);
        fs::write(pool.root.join("smb.conf"), settings).unwrap();
        let mut smbd = Command::new("smbd");
        smbd.args(["-F", "--no-process-group", "--debug-stdout", "-s"]).arg(pool.root.join("smb.conf"));
        let server = smbd
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()
            .expect("tools/test installs it");
        let samba = Samba { server, port };
        wait_until("Samba listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        samba
    }

    /// What one connection prints. A command that begins with `!` is run by the shell.
    pub fn client(&self, pool: &Pool, share: &str, commands: &str) -> String {
        fs::write(pool.root.join("commands"), commands.replace("; ", "\n") + "\n").unwrap();
        let mut client =
            pool.command("smbclient", &format!("-N -s smb.conf -p {} //127.0.0.1/{share}", self.port));
        super::run(client.stdin(fs::File::open(pool.root.join("commands")).unwrap())).stdout
    }
}

impl Drop for Samba {
    fn drop(&mut self) {
        _ = kill_process_group(Pid::from_child(&self.server), Signal::KILL);
        _ = self.server.wait();
    }
}
