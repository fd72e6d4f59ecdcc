//! Other machines: one sshd on loopback, and a line of its own to each disk, which counts bytes and can be harmed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Pool, Sshd};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Sound,
    /// Nothing passes, and neither end hears that the other has gone.
    Stalled,
    /// About a kilobyte a second.
    Crawling,
    Dead,
}

#[derive(Default)]
struct Traffic {
    condition: Mutex<Condition>,
    sockets: Mutex<Vec<TcpStream>>,
    received: AtomicU64,
    /// Connections from before this last rose are stalled for good.
    era: AtomicU64,
}

pub struct Line {
    pub port: u16,
    traffic: Arc<Traffic>,
}

impl Traffic {
    fn condition(&self) -> Condition {
        *self.condition.lock().unwrap()
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream, is_from_far: bool) {
        let (mut piece, era) = (vec![0; 64 << 10], self.era.load(Ordering::SeqCst));
        let is_stranded = || self.era.load(Ordering::SeqCst) != era && self.condition() != Condition::Dead;
        loop {
            let most = if self.condition() == Condition::Crawling { 100 } else { piece.len() };
            let len = from.read(&mut piece[..most]).unwrap_or(0);
            if self.condition() == Condition::Crawling {
                std::thread::sleep(Duration::from_millis(100));
            }
            while self.condition() == Condition::Stalled || is_stranded() {
                std::thread::sleep(Duration::from_millis(20));
            }
            self.received.fetch_add(if is_from_far { len as u64 } else { 0 }, Ordering::SeqCst);
            if len == 0 || to.write_all(&piece[..len]).is_err() {
                _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}

impl Line {
    fn to(server: u16) -> Line {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = Line { port: listener.local_addr().unwrap().port(), traffic: Arc::default() };
        let traffic = Arc::downgrade(&line.traffic);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(traffic) = traffic.upgrade() else { return };
                let Ok(far) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                if traffic.condition() == Condition::Dead {
                    continue;
                }
                for (from, to, is_from_far) in [(&near, &far, false), (&far, &near, true)] {
                    from.set_nodelay(true).unwrap();
                    traffic.sockets.lock().unwrap().push(from.try_clone().unwrap());
                    let (traffic, from, to) =
                        (traffic.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || traffic.carry(from, to, is_from_far));
                }
            }
        });
        line
    }

    pub fn cut(&self) {
        self.traffic.sockets.lock().unwrap().drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    /// Stalls the present connections for good. New ones pass.
    pub fn strand(&self) {
        self.traffic.era.fetch_add(1, Ordering::SeqCst);
    }

    pub fn set(&self, condition: Condition) {
        *self.traffic.condition.lock().unwrap() = condition;
        if condition == Condition::Dead {
            self.cut();
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.set(Condition::Dead);
        // So that the listener sees that it is no longer wanted.
        self.traffic = Arc::default();
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

pub struct Hosts {
    pub lines: Vec<Line>,
    pub sshd: Sshd,
}

impl Hosts {
    /// The bytes that have come from all of them, with those of ssh.
    pub fn received(&self) -> u64 {
        self.lines.iter().map(|line| line.traffic.received.load(Ordering::SeqCst)).sum()
    }
}

impl Pool {
    /// Each disk is on a host of its own, from `h0` on. Every other one allows only a forced command.
    pub fn blank_over_ssh(disks: usize) -> Pool {
        let mut pool = Pool::blank(disks);
        let sshd = Sshd::start(&pool);
        let lines: Vec<Line> = (0..disks).map(|_| Line::to(sshd.port)).collect();
        for (index, disk) in pool.disks.iter_mut().enumerate() {
            let forced = format!(r#"restrict,command="regenctl serve --disk {}""#, disk.display());
            sshd.allow(&format!("h{index}"), if index % 2 == 0 { "restrict" } else { &forced });
            *disk = format!("ssh://h{index}:{}{}", lines[index].port, disk.display()).into();
        }
        pool.hosts = Some(Hosts { lines, sshd });
        pool
    }

    pub fn hosts(&self) -> &Hosts {
        self.hosts.as_ref().unwrap()
    }
}
