//! `regenfs`: mounts a pool.

fn main() -> std::process::ExitCode {
    regenfs::internal::daemon::main()
}
