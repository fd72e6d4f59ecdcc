//! `regenctl serve --disk`: the far end of a disk over ssh.

use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use regenfs::internal::far;

use crate::output::Output;
use crate::replicate::shell;

/// Whether another machine's command line, under a forced command, asks for a disk. Nothing else of it is used.
pub fn is_asked_for(line: &[u8]) -> bool {
    shell::split(line).is_some_and(|words| words.windows(2).any(|pair| pair == ["serve", "--disk"]))
}

pub fn run(folders: &[PathBuf]) -> Result<Output> {
    if std::env::var_os("SSH_ORIGINAL_COMMAND").is_some_and(|line| !is_asked_for(line.as_bytes())) {
        bail!(
            "this key may only use disks. To replicate to a pool that has them, write --to regenfs:ssh://HOST/PATH"
        );
    }
    if std::io::stdin().is_terminal() {
        bail!("this answers a regenfs on another machine; name the disk there, as ssh://HOST/PATH");
    }
    // Without the standard library's buffers, which go by lines.
    let input = File::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let output = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    far::serve(folders, input, output)?;
    Ok(Output::nothing())
}
