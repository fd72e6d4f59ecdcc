//! `regenctl install-helpers`.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use regenfs::internal::text;
use serde_json::json;

use crate::output::{Exit, Output};

const HELPERS: [(&str, &str); 2] = [
    ("mount.fuse.regenfs", include_str!("../package/mount.fuse.regenfs")),
    ("umount.fuse.regenfs", include_str!("../package/umount.fuse.regenfs")),
];
/// Where the helpers look. They run as root, and at boot before homes are mounted.
const SYSTEM_FOLDERS: [&str; 6] =
    ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];

pub fn install(folder: &Path) -> Result<Output> {
    let is_installed =
        |program: &str| SYSTEM_FOLDERS.iter().any(|folder| Path::new(folder).join(program).is_file());
    if !is_installed("regenfs") || !is_installed("regenctl") {
        let own = std::env::current_exe()?;
        let word = |program: &str| text::shell_word(&text::path(&own.with_file_name(program)));
        bail!(
            "the helpers need both programs in a system directory; first run `sudo install {} {} /usr/local/bin`",
            word("regenfs"),
            word("regenctl")
        );
    }
    let mut paths = Vec::new();
    for (name, script) in HELPERS {
        let path = folder.join(name);
        write(folder, &path, script)
            .with_context(|| format!("cannot write {}; run this as root", text::path(&path)))?;
        paths.push(text::path(&path));
    }
    let text = format!("Installed {}.\n", paths.join(" and "));
    Ok(Output { text, json: json!({ "installed": paths }), exit: Exit::Done })
}

fn write(folder: &Path, path: &Path, script: &str) -> std::io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(script.as_bytes())?;
    file.as_file().set_permissions(Permissions::from_mode(0o755))?;
    file.as_file().sync_all()?;
    // Closed first, since a program cannot be run while it is open for writing.
    Ok(file.into_temp_path().persist(path)?)
}
