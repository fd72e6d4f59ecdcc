//! A pool on a real Linux machine: mount(8), systemd, namespaces, and hands on disks.

mod descriptors;
mod fstab;
mod hands;
mod listings;
mod options;
mod pages;
mod reaching;
mod semantics;
mod watching;

const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";
