//! Finding and preparing the disks of other machines.
//!
//! A disk is opened several times before it is used, and again and again while it is away. So a link that has done its
//! work is kept for a while, in place of one login after another.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::address::FarAddress;
use super::link::{Broken, Link};
use super::protocol::{Reply, Request, TIMING, Timing};
use super::session::{Dialer, Session, first_call, unexpected};
use super::{FarDisk, ssh};
use crate::base::{random, wire};

/// Longer than the time between two looks for a disk that is away.
const KEPT_FOR: Duration = Duration::from_secs(40);

struct Idle {
    address: FarAddress,
    link: Link,
    since: Instant,
}

/// With whether a thread is there to end them.
static IDLE: Mutex<(Vec<Idle>, bool)> = Mutex::new((Vec::new(), false));

fn end_old_links() {
    loop {
        std::thread::sleep(KEPT_FOR / 8);
        let (links, is_watched) = &mut *IDLE.lock();
        links.retain(|idle| idle.since.elapsed() < KEPT_FOR && idle.link.is_sound());
        *is_watched = !links.is_empty();
        if !*is_watched {
            return;
        }
    }
}

impl Dialer for FarAddress {
    fn dial(&self, must_stop: &dyn Fn() -> bool) -> Result<Link, Broken> {
        ssh::dial(self, must_stop)
    }

    fn idle_link(&self) -> Option<Link> {
        let links = &mut IDLE.lock().0;
        let index = links.iter().position(|idle| idle.address == *self)?;
        Some(links.swap_remove(index).link)
    }

    fn give_back(&self, link: Link) {
        let (links, is_watched) = &mut *IDLE.lock();
        links.retain(|idle| idle.address != *self);
        links.push(Idle { address: self.clone(), link, since: Instant::now() });
        if !*is_watched {
            *is_watched =
                std::thread::Builder::new().name("ssh-idle".to_owned()).spawn(end_old_links).is_ok();
        }
    }

    fn timing(&self) -> Timing {
        TIMING
    }
}

impl FarAddress {
    pub fn open(&self) -> io::Result<FarDisk> {
        static PROCESS: LazyLock<u64> = LazyLock::new(random);
        // One directory under two names must keep itself out.
        let holder = *PROCESS as u32 ^ wire::checksum(&self.url());
        Ok(FarDisk::new(Session::open(Arc::new(self.clone()), self.path.clone(), holder)?))
    }

    /// A request about the place itself. Tells whether the answer is yes.
    fn ask(&self, request: Request) -> io::Result<bool> {
        let (link, reply) = first_call(self, request, &self.path)?;
        self.give_back(link);
        match reply {
            Reply::Done => Ok(true),
            Reply::No => Ok(false),
            reply => unexpected(reply),
        }
    }

    pub fn try_out(&self) -> io::Result<()> {
        self.ask(Request::TryOut).map(drop)
    }

    pub fn prepare(&self) -> io::Result<()> {
        self.ask(Request::Prepare).map(drop)
    }

    pub fn is_on_blank_filesystem(&self) -> bool {
        self.ask(Request::IsOnBlankFilesystem).unwrap_or(false)
    }
}
