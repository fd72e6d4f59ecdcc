//! An OpenSSH server on loopback. Its one user is root by another name, whose home is a pool's folder.

use std::fs;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use super::ports::free_port;
use super::{Pool, REGENCTL, require_root, shell, wait_until};

pub struct Sshd {
    server: Child,
    folder: PathBuf,
    pub port: u16,
}

impl Sshd {
    pub fn start(pool: &Pool) -> Sshd {
        require_root();
        let folder = pool.root.join("sshd");
        fs::create_dir(&folder).unwrap();
        let port = free_port();
        let programs = Path::new(REGENCTL).parent().unwrap().display();
        let setup = format!(
            r#"mkdir -p /run/sshd; ssh-keygen -qt ed25519 -N '' -f host
            echo "far $(cat host.pub)" >known; echo 'echo "Welcome to {{far}}"; echo "No mail." >&2' >../.bashrc
            printf '%s\n' "keeper:*:0:0::${{PWD%/*}}:/bin/bash" 'sshd:*:65534:65534::/run/sshd:/bin/false' >passwd; echo root:x:0: >group
            printf '%s\n' 'ListenAddress 127.0.0.1:{port}' "HostKey $PWD/host" "AuthorizedKeysFile $PWD/authorized" 'PidFile none' \
                'KexAlgorithms curve25519-sha256' 'Ciphers aes128-gcm@openssh.com' 'StrictModes no' 'PasswordAuthentication no' 'SetEnv PATH={programs}:/usr/bin:/bin' >server
            printf '%s\n' 'HostName 127.0.0.1' 'Port {port}' 'User keeper' 'HostKeyAlias far' "UserKnownHostsFile $PWD/known" \
                'BatchMode yes' 'IdentitiesOnly yes' "IdentityFile $PWD/%n.key" >client
            command -v sshd"#
        );
        let mut sshd = Command::new(shell(&folder, &setup).trim());
        sshd.args(["-D", "-E", "log", "-f"]).arg(folder.join("server")).current_dir(&folder);
        sshd.env("LD_PRELOAD", "libnss_wrapper.so");
        sshd.env("NSS_WRAPPER_PASSWD", folder.join("passwd")).env("NSS_WRAPPER_GROUP", folder.join("group"));
        let server = sshd.stdin(Stdio::null()).process_group(0).spawn().unwrap();
        let sshd = Sshd { server, folder, port };
        wait_until("sshd listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        sshd
    }

    /// Makes `host` a name of this server, with a key of its own and these options in authorized_keys.
    pub fn allow(&self, host: &str, options: &str) {
        shell(
            &self.folder,
            &format!(
                "ssh-keygen -qt ed25519 -N '' -f {host}.key; echo '{options}' $(cat {host}.key.pub) >>authorized"
            ),
        );
    }

    pub fn pid(&self) -> u32 {
        self.server.id()
    }

    /// For `REGENFS_SSH`.
    pub fn client(&self) -> String {
        format!("ssh -F {}/client", self.folder.display())
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("sshd's log:\n{}", fs::read_to_string(self.folder.join("log")).unwrap_or_default());
        }
        _ = kill_process_group(Pid::from_child(&self.server), Signal::KILL);
        _ = self.server.wait();
    }
}
