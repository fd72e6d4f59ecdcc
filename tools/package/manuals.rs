//! Writes the man pages and shell completions of both programs into a tree like /usr/share.

#[allow(dead_code, unused_imports, reason = "only the description of the command line is used here")]
#[path = "../regenctl/cli/mod.rs"]
mod cli;

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

fn main() -> Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: manuals FOLDER")?);
    let folder = |path: &str| fs::create_dir_all(share.join(path)).map(|()| share.join(path));
    for mut command in [regenfs::internal::daemon::Arguments::command(), cli::Cli::command()] {
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            clap_complete::generate(
                shell,
                &mut command,
                &name,
                &mut File::create(folder(place)?.join(file))?,
            );
        }
    }
    Ok(())
}
